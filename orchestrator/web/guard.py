"""Checks the host, origin and token of every request, and logs the request."""

import base64
import hmac
import logging
import socket
import time
from contextlib import suppress
from urllib.parse import urlsplit
from uuid import UUID, uuid4

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from config import passes
from config.home import Home
from config.loading import LiveSettings
from config.logs import correlation_id
from orchestrator.web import assets
from orchestrator.web.errors import Refused, error_response
from protocol.addresses import as_address

log = logging.getLogger(__name__)

TOKEN_PROTOCOL = "orch.token."  # A browser cannot set a header on a websocket, but can offer this.
_ALWAYS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}


class Guard:
    """ASGI middleware that rejects a request with an unknown host, origin or token."""

    def __init__(
        self, app: ASGIApp, token: str, host: str, settings: LiveSettings, home: Home | None = None
    ) -> None:
        self._app = app
        self._token = token
        self._used_tickets = (home or Home.locate()).used_tickets
        self._own_names = {"localhost", host.lower(), socket.gethostname().lower()}
        self._settings = settings

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers, began, status = Headers(scope=scope), time.monotonic(), None
        correlation_id.set(_correlation(headers))

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"].endswith("http.response.start"):
                status = message["status"]
                own = {"X-Correlation-ID": correlation_id.get() or ""}
                MutableHeaders(scope=message).update(_ALWAYS | own)
            await send(message)

        if refusal := self._check_origin(headers) or self._check_token(scope, headers):
            challenge = {"WWW-Authenticate": "Bearer"} if refusal.code == "unauthorized" else None
            await error_response(refusal, challenge)(scope, receive, send_with_headers)
        else:
            await self._app(scope, receive, send_with_headers)
        # The query is never logged, because a careless client may have put its token there.
        fields = {
            "method": scope.get("method", "WS"),
            "path": scope["path"][:200],
            "status": status,
        }
        # Polling by a scraper or an open dashboard would flood the log, so it is logged at DEBUG.
        is_polling = scope["path"] == "/metrics" or _is_public(scope["path"])
        is_polling |= "sec-fetch-mode" in headers and (scope.get("method"), status) == ("GET", 200)
        level = logging.DEBUG if is_polling else logging.INFO
        log.log(level, "Answered", extra=fields | {"ms": round((time.monotonic() - began) * 1000)})

    def _check_origin(self, headers: Headers) -> Refused | None:
        server, host = self._settings.current().server, headers.get("host", "").lower()
        name = ""
        with suppress(ValueError):
            name = urlsplit(f"//{host}").hostname or ""
        # DNS rebinding needs a host name, so any IP address is accepted but only known names are.
        if not (
            as_address(name)
            or name
            in {
                *self._own_names,
                urlsplit(server.advertise_url or "").hostname,
                *map(str.lower, server.allowed_hosts),
            }
        ):
            return Refused("forbidden", "This Host is unknown. Add it to [server] allowed_hosts.")
        origin = headers.get("origin")
        if origin not in (None, f"http://{host}", f"https://{host}", *server.allowed_origins):
            return Refused(
                "forbidden", "This Origin is foreign. Add it to [server] allowed_origins."
            )
        return None

    def _check_token(self, scope: Scope, headers: Headers) -> Refused | None:
        if _is_public(scope["path"]) and scope.get("method") in ("GET", "HEAD"):
            return None
        kind, _, given = headers.get("authorization", "").partition(" ")
        offered = [given.strip().encode("latin-1")] if kind.lower() == "bearer" else []
        for protocol in scope.get("subprotocols", ()):
            if protocol.startswith(TOKEN_PROTOCOL):
                with suppress(ValueError):
                    offered.append(base64.urlsafe_b64decode(protocol[len(TOKEN_PROTOCOL) :] + "=="))
        if any(self._admits(one, scope) for one in offered):
            return None
        return Refused(
            "unauthorized",
            "Send `Authorization: Bearer` with the server's ORCH_API_TOKEN, or else `orch token`.",
        )

    def _admits(self, offered: bytes, scope: Scope) -> bool:
        """Return whether this is the token, a valid session, or an unused sign-in ticket."""
        given, now = offered.decode("latin-1"), time.time()
        if hmac.compare_digest(offered, self._token.encode()):
            return True
        is_signing_in = (scope.get("method"), scope["path"]) == ("POST", "/api/v1/sessions")
        if is_signing_in and passes.is_valid(self._token, "ticket", given, now):
            return passes.use_up(given, self._used_tickets, now)
        return not is_signing_in and passes.is_valid(self._token, "session", given, now)


def _is_public(path: str) -> bool:
    return path == "/health" or path in assets.files()


def _correlation(headers: Headers) -> str:
    try:
        return str(UUID(headers.get("x-correlation-id", "")))
    except ValueError:
        return str(uuid4())
