"""Finds out who holds a credential, and what it allows."""

import hmac
import time
from contextlib import suppress
from dataclasses import dataclass, field

from config import credentials, passes
from config.token import find_token, stored_token
from orchestrator.operations.service.tokens import SESSION_PREFIX
from orchestrator.store.db.authors import author
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.service import tokens
from orchestrator.store.service.tokens import Token
from protocol.access import MAIN, Scope
from protocol.errors import InvalidInput, StoreUnavailable

JOB = "job"  # The scope of a job's credential, which no named token can have.
# A runner may still be reporting its last outcomes when its allocation is seen to have ended.
_ALLOCATION_GRACE_SECS = 600
_SESSION_SECS = passes.LIFE_SECS["session"]


@dataclass(frozen=True)
class Caller:
    """The holder of a valid credential."""

    name: str  # As events show it, such as "token:ci".
    scope: str
    credential: str = field(repr=False)
    token: str | None = None  # The name of its token or its session, if it has one.
    expires_at: float | None = None
    workflow_id: int | None = None  # The only workflow that a job or an allocation may reach.


class Authenticator:
    """Checks credentials for one server. Nothing is cached, so a revocation applies at once."""

    def __init__(self, store: Store, token: str, scope: Scope = "admin") -> None:
        """`token` is the server's own token, which has this scope."""
        self._store = store
        self._token = token
        self._scope = scope
        self._follows_file = token == self._stored_token()

    @property
    def own_token(self) -> str:
        """Return the server's own token, which `orch token rotate` may have replaced."""
        if self._follows_file:
            self._token = self._stored_token() or self._token
        return self._token

    @property
    def secrets(self) -> set[str]:
        """Return the tokens that a job on a runner must never be sent."""
        return {self.own_token, *filter(None, [self._stored_token(), find_token(None)])}

    async def identify(self, given: str) -> Caller | None:
        """Return who holds this credential, or None if it is unknown, expired or revoked."""
        own, now = self.own_token, time.time()
        if not given.isascii():
            return None
        if hmac.compare_digest(given, own):
            return Caller(f"token:{MAIN}", self._scope, given, MAIN)
        if given.startswith(credentials.TOKEN_PREFIX):
            token = await self._store.read(tokens.with_hash, credentials.hash_of(given))
            return _holder(token, given, now)
        if self._scope == "admin" and passes.is_valid(own, "session", given, now):
            return _holder(await self._session(given), given, now)
        if claim := credentials.claim_of(self._store.home, given):
            return await self._store.read(_claimant, claim, given, now)
        return None

    async def identify_for_sign_in(self, given: str) -> Caller | None:
        """Do as `identify` does, but also use up a ticket, and never let a session renew itself."""
        own, now = self.own_token, time.time()
        if passes.is_valid(own, "ticket", given, now):
            is_first_use = passes.use_up(given, self._store.home.used_tickets, now)
            return Caller(f"token:{MAIN}", self._scope, given, MAIN) if is_first_use else None
        return None if passes.is_valid(own, "session", given, now) else await self.identify(given)

    async def is_current(self, caller: Caller) -> bool:
        """Return whether the caller's credential is still good."""
        return await self.identify(caller.credential) is not None

    async def open_session(self, caller: Caller) -> str:
        """Return a new dashboard session, which ends no later than the token that opened it."""
        now = time.time()
        secret = passes.issue(self.own_token, "session", now)
        ends = min(now + _SESSION_SECS, caller.expires_at or float("inf"))
        row = Token(
            _name_of(secret), "session", "admin", None, caller.token, now, author.get(), ends
        )

        def add(db: Transaction) -> None:
            # The token may have been revoked since the request was admitted.
            digest = credentials.hash_of(caller.credential)
            if caller.token != MAIN and not tokens.with_hash(db, digest):
                raise InvalidInput("This token has just been revoked. Sign in with another.")
            tokens.forget_sessions(db, now - 2 * _SESSION_SECS)
            tokens.add(db, row)

        await self._store.write(add)
        return secret

    async def workflow_of(self, table: str, record_id: int) -> int | None:
        """Return the workflow that a row of `jobs` or `user_data` belongs to."""
        return await self._store.read(tokens.workflow_of, table, record_id)

    async def _session(self, given: str) -> Token:
        """Return a well-signed session's row. One from release 0.1.0 gets its row on first use."""
        name, ends = _name_of(given), int(given.split(".")[1])
        if found := await self._store.read(tokens.session, name):
            return found
        row = Token(name, "session", "admin", None, MAIN, ends - _SESSION_SECS, None, ends)

        def adopt(db: Transaction) -> Token:
            if found := tokens.session(db, name):
                return found
            tokens.add(db, row)
            return row

        with suppress(StoreUnavailable):
            return await self._store.write(adopt)
        return row

    def _stored_token(self) -> str | None:
        with suppress(InvalidInput, OSError):
            return stored_token(self._store.home)
        return None


def _name_of(session: str) -> str:
    return SESSION_PREFIX + session.split(".")[2]


def _holder(token: Token | None, given: str, now: float) -> Caller | None:
    if token is None or token.is_revoked or token.has_expired(now):
        return None
    name = f"{token.kind}:{token.name.removeprefix(SESSION_PREFIX)}"
    return Caller(name, token.scope, given, token.name, token.expires_at)


def _claimant(db: Transaction, claim: credentials.Claim, given: str, now: float) -> Caller | None:
    """Return the holder of a signed credential, which is good only while its work lasts."""
    if claim.kind == "job":
        name, scope = f"job@{claim.holder}", JOB
        is_good = tokens.runs_jobs_of(db, claim.holder, claim.workflow_id)
    else:
        name, scope = f"allocation:{claim.holder}", "runner"
        is_good = tokens.allocation_lasted_until(db, claim.holder, now - _ALLOCATION_GRACE_SECS)
    return Caller(name, scope, given, workflow_id=claim.workflow_id) if is_good else None
