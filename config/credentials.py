"""Makes and checks the credentials that orch issues: named tokens, and those for runners' work.

A named token is random, and only its hash is stored. The credential of a job or of a Slurm
allocation is signed instead, so that issuing one writes nothing. Its key is separate from the main
token, so that rotating that token does not disturb running work.
"""

import hashlib
import secrets
from typing import Literal, NamedTuple

from config.home import Home
from config.passes import signed, verified
from config.token import create_secret_file

Kind = Literal["job", "allocation"]
TOKEN_PREFIX = "orch_token_"


class Claim(NamedTuple):
    """What a signed credential is for. The holder is a runner's id, or an allocation's tag."""

    kind: str
    workflow_id: int
    holder: str


def new_token() -> str:
    return TOKEN_PREFIX + secrets.token_urlsafe(32)


def hash_of(token: str) -> str:
    """Return the hash to store. A token is 256 random bits, so it needs no salt or slow hash."""
    return hashlib.sha256(token.encode()).hexdigest()


def issue(home: Home, kind: Kind, workflow_id: int, holder: str) -> str:
    """Return the credential for a workflow's jobs on one runner, or for one of its allocations."""
    if not home.signing_key.exists():
        create_secret_file(home.signing_key)
    claim = f"orch_{kind}_{workflow_id}_{holder.encode().hex()}"
    return signed(home.signing_key.read_text(), claim)


def claim_of(home: Home, given: str) -> Claim | None:
    """Return what the credential is for, or None if this home folder did not sign it."""
    try:
        key = home.signing_key.read_text()
    except FileNotFoundError:
        return None
    if (claim := verified(key, given)) is None:
        return None
    _, kind, workflow_id, holder = claim.split("_")
    return Claim(kind, int(workflow_id), bytes.fromhex(holder).decode())
