"""The scopes of the HTTP API, and the records for tokens and dashboard sessions."""

from datetime import datetime
from typing import Literal

from protocol.views import View

Scope = Literal["read", "trigger", "runner", "admin"]
# What a route requires. A public route needs no token.
RouteScope = Scope | Literal["public"]
TokenKind = Literal["token", "session"]

MAIN = "main"  # The name of the token that plain `orch token` prints.
TOKEN_UPDATED = "token_updated"  # The type of the event for any change to a token or a session.

_INCLUDED: dict[str, tuple[RouteScope, ...]] = {
    "read": ("read",),
    "trigger": ("read", "trigger"),
    "runner": ("runner",),
    "admin": ("read", "trigger", "runner", "admin"),
}


def covers(held: str, required: RouteScope) -> bool:
    """Return whether a token with the scope `held` may use a route that requires this scope."""
    return required == "public" or required in _INCLUDED.get(held, ())


class TokenView(View, frozen=True):
    """A named token or a dashboard session. It never includes the secret."""

    name: str
    kind: TokenKind
    scope: Scope
    created_at: datetime
    created_by: str | None
    expires_at: datetime | None
    expired: bool


class NewToken(View, frozen=True):
    """A token that has just been created or rotated, which is the only time that it is shown."""

    token: str
    name: str
    scope: Scope
    expires_at: datetime | None
