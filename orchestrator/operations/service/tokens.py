"""Creates, lists, revokes and rotates the API's tokens. Dashboard sessions are listed with them."""

import os
import re
import time
from datetime import UTC, datetime

from msgspec import structs

from config import credentials
from config.token import VARIABLE, ensure_token, is_issued, publish_token, replace_token
from orchestrator.store.db.authors import author
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.service import daemons, tokens
from orchestrator.store.service.tokens import Token
from protocol.access import MAIN, NewToken, Scope, TokenView
from protocol.errors import Conflict, InvalidInput, NotFound, quoted, suggest
from protocol.units import parse_duration

SESSION_PREFIX = "session-"
_LONGEST_LIFE_SECS = 100 * 365 * 86_400


async def create(store: Store, name: str, scope: Scope, expires: str | None) -> NewToken:
    """Store a new token's hash, and return the token. Raises Conflict if the name is taken."""
    if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,63}", name, re.ASCII):
        raise InvalidInput(
            f"{quoted(name)} cannot name a token. Use up to 64 letters, digits, dots, dashes and "
            "underscores, starting with a letter or a digit."
        )
    if name == MAIN or name.startswith(SESSION_PREFIX):
        raise InvalidInput(
            f"orch keeps the names {MAIN} and {SESSION_PREFIX}* for itself. Choose another."
        )
    secret, now, life = credentials.new_token(), time.time(), _life_secs(expires)
    digest = credentials.hash_of(secret)
    token = Token(name, "token", scope, digest, None, now, author.get(), life and now + life)

    def add(db: Transaction) -> None:
        if tokens.named(db, name):
            raise Conflict(
                f"There is already a token {quoted(name)}. Choose another name, or replace it "
                f"with `orch token rotate {name}`."
            )
        tokens.add(db, token)

    await store.write(add)
    return NewToken(secret, name, scope, _moment(token.expires_at))


async def list_all(store: Store) -> list[TokenView]:
    """List the named tokens, and then the dashboard sessions."""
    return [_view(one) for one in await store.read(tokens.every, time.time())]


async def revoke(store: Store, name: str) -> TokenView:
    """End a token with the sessions that it opened, or end one session. Return what was ended."""
    if name == MAIN:
        raise InvalidInput("The main token cannot be revoked. Replace it with `orch token rotate`.")

    def remove(db: Transaction) -> Token:
        token = _find(db, name)
        tokens.remove(db, name)
        tokens.announce(db, name, "revoked")
        return token

    return _view(await store.urgent_request(remove))


async def revoke_sessions(store: Store) -> list[str]:
    """End every dashboard session, and return their names."""
    return await store.urgent_request(tokens.revoke_sessions, time.time())


async def rotate(store: Store, name: str, expires: str | None) -> NewToken:
    """Replace a token's secret. It gets the lifetime that it had, from now, or else `expires`."""
    if name == MAIN:
        if expires is not None:
            raise InvalidInput("The main token never expires. Leave out --expires.")
        return await _rotate_main(store)
    secret, now, by, life = credentials.new_token(), time.time(), author.get(), _life_secs(expires)

    def replace(db: Transaction) -> Token:
        old = _find(db, name)
        if old.kind == "session":
            raise InvalidInput(f"A session cannot be rotated. Run `orch token revoke {name}`.")
        seconds = life or (old.expires_at and old.expires_at - old.created_at)
        new = structs.replace(
            old,
            hash=credentials.hash_of(secret),
            created_at=now,
            created_by=by,
            expires_at=seconds and now + seconds,
        )
        tokens.remove(db, name)
        tokens.add(db, new, "rotated")
        return new

    token = await store.urgent_request(replace)
    return NewToken(secret, name, token.scope, _moment(token.expires_at))


async def _rotate_main(store: Store) -> NewToken:
    home, own = store.home, os.environ.get(VARIABLE)
    if own and not is_issued(own):
        raise Conflict(
            f"{VARIABLE} is set, and takes the place of the main token. Change that variable and "
            "restart the server, or unset it and try again."
        )
    is_served = bool(await store.read(daemons.living, "server")) and home.runner_token.exists()
    if is_served and home.runner_token.read_text() != ensure_token(home):
        raise Conflict(
            f"The running server took its token from {VARIABLE}, so rotating would not affect it. "
            "Stop it with `orch serve --stop`, and start it without that variable."
        )
    secret = replace_token(home)
    publish_token(home, secret)

    def note(db: Transaction) -> None:
        tokens.revoke_sessions(db, time.time())
        tokens.announce(db, MAIN, "rotated")

    await store.urgent_request(note)
    return NewToken(secret, MAIN, "admin", None)


def _find(db: Transaction, name: str) -> Token:
    listed = {one.name: one for one in tokens.every(db, time.time())}
    if name in listed:
        return listed[name]
    if is_issued(name):  # The message must not repeat a secret.
        raise NotFound("That is a token, and not its name. `orch token list` shows the names.")
    remedy = suggest(name, listed, "See `orch token list`.")
    raise NotFound(f"There is no token or session {quoted(name)}.{remedy}")


def _life_secs(expires: str | None) -> float | None:
    if expires is None:
        return None
    try:
        seconds = parse_duration(expires)
    except ValueError:
        seconds = 0
    if not 0 < seconds <= _LONGEST_LIFE_SECS:
        raise InvalidInput(
            f"--expires: {quoted(expires)} is not a duration above zero and within 100 years. "
            "Write it like 12h or 90d."
        )
    return seconds


def _moment(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(round(seconds, 3), UTC)


def _view(token: Token) -> TokenView:
    return TokenView(
        token.name,
        token.kind,
        token.scope,
        datetime.fromtimestamp(round(token.created_at, 3), UTC),
        token.created_by,
        _moment(token.expires_at),
        token.has_expired(time.time()),
    )
