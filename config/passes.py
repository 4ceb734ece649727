"""Issues and checks the tickets and sessions that a browser gets in place of the API's token.

A *ticket* goes in a link, which other users can see in the list of processes, so it is good for one
exchange and a few minutes. A *session* is what it is exchanged for. Both are signed with the token,
so they outlive a restart of the server, and end when the token changes.
"""

import hmac
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Literal

Kind = Literal["ticket", "session"]
LIFE_SECS: dict[Kind, int] = {"ticket": 600, "session": 30 * 86_400}
_KEPT_SECS = 86_400  # A used ticket is remembered past its expiry, in case the clock is set back.


def issue(token: str, kind: Kind, now: float) -> str:
    """Return a new ticket or session, signed with the token."""
    return signed(token, f"{kind}.{int(now) + LIFE_SECS[kind]}.{secrets.token_hex(8)}")


def is_valid(token: str, kind: Kind, given: str, now: float) -> bool:
    """Return whether `given` is of this kind, is signed with the token, and has not expired."""
    if (claim := verified(token, given)) is None:
        return False
    its_kind, expiry, _ = claim.split(".")
    return its_kind == kind and now < int(expiry)


def use_up(ticket: str, folder: Path, now: float) -> bool:
    """Record the use of a valid ticket, and return whether this is its first.

    The record is an empty file, so every server of the home folder sees it, after a restart too.
    A ticket whose use cannot be recorded is refused.
    """
    _, expiry, nonce, _ = ticket.split(".")
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        (folder / f"{expiry}.{nonce}").touch(0o600, exist_ok=False)
    except OSError:
        return False
    for record in folder.iterdir():
        with suppress(OSError, ValueError):
            if int(record.stem) < now - _KEPT_SECS:
                record.unlink()
    return True


def signed(token: str, claim: str) -> str:
    """Return the claim, followed by a dot and its signature."""
    return f"{claim}.{hmac.new(token.encode(), claim.encode(), 'sha256').hexdigest()[:32]}"


def verified(token: str, given: str) -> str | None:
    """Return the claim in `given` if it is signed with the token, or else None."""
    claim = given.rpartition(".")[0]
    return claim if given.isascii() and hmac.compare_digest(given, signed(token, claim)) else None
