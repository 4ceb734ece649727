"""The scopes of the HTTP API, and the records for tokens and dashboard sessions."""

from typing import Literal

Scope = Literal["read", "trigger", "runner", "admin"]
# What a route requires. A public route needs no token.
RouteScope = Scope | Literal["public"]
