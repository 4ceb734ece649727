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
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from config.loading import LiveSettings
from config.logs import correlation_id
from orchestrator.operations.service.authenticating import Authenticator, Caller
from orchestrator.store.db.authors import author
from orchestrator.web import assets
from orchestrator.web.errors import Refused, error_response
from orchestrator.web.permissions import current_caller, unauthorized
from protocol.access import MAIN
from protocol.addresses import as_address
from protocol.errors import OrchError

log = logging.getLogger(__name__)

TOKEN_PROTOCOL = "orch.token."  # A browser cannot set a header on a websocket, but can offer this.
_STANDARD_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}


class Guard:
    """ASGI middleware that rejects a request with an unknown host, origin or token."""

    def __init__(
        self,
        app: ASGIApp,
        token: str,
        host: str,
        settings: LiveSettings,
        authenticator: Authenticator | None = None,
    ) -> None:
        """Without an authenticator, `token` is the only credential that is accepted."""
        self._app = app
        self._token = token
        self._authenticator = authenticator
        self._own_names = {"localhost", host.lower(), socket.gethostname().lower()}
        self._settings = settings

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers, began, status = Headers(scope=scope), time.monotonic(), None
        correlation_id.set(_correlation(headers))
        current_caller.set(None)  # A task may inherit these from its connection's last request.
        author.set(None)

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"].endswith("http.response.start"):
                status = message["status"]
                own = {"X-Correlation-ID": correlation_id.get() or ""}
                MutableHeaders(scope=message).update(_STANDARD_HEADERS | own)
            await send(message)

        app: ASGIApp = self._admit
        if refusal := self._check_host_and_origin(headers):
            app = error_response(refusal)
        elif (origin := headers.get("origin", "")) in self._settings.last.server.allowed_origins:
            app = _with_cors(app, origin)
        await app(scope, receive, send_with_headers)
        # The query is never logged, because a careless client may have put its token there.
        fields = {
            "method": scope.get("method", "WS"),
            "path": scope["path"][:200],
            "status": status,
            "by": (caller := current_caller.get()) and caller.name,
        }
        # Polling by a scraper or an open dashboard would flood the log, so it is logged at DEBUG.
        is_polling = scope["path"] == "/metrics" or _is_public(scope["path"])
        is_polling |= "sec-fetch-mode" in headers and (scope.get("method"), status) == ("GET", 200)
        level = logging.DEBUG if is_polling else logging.INFO
        log.log(level, "Answered", extra=fields | {"ms": round((time.monotonic() - began) * 1000)})

    def _check_host_and_origin(self, headers: Headers) -> Refused | None:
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

    async def _admit(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Pass the request on with its caller, or refuse it if it has no valid credential."""
        if _is_public(scope["path"]) and scope.get("method") in ("GET", "HEAD"):
            return await self._app(scope, receive, send)
        try:
            caller = await self._identify(scope)
        except OrchError as error:
            challenge = {"WWW-Authenticate": "Bearer"} if error.code == "unauthorized" else None
            return await error_response(error, challenge)(scope, receive, send)
        current_caller.set(caller)
        author.set(caller.name)
        await self._app(scope, receive, send)

    async def _identify(self, scope: Scope) -> Caller:
        is_signing_in = (scope.get("method"), scope["path"]) == ("POST", "/api/v1/sessions")
        for given in _credentials(scope):
            if self._authenticator is None:
                is_own = hmac.compare_digest(given.encode(), self._token.encode())
                caller = Caller(f"token:{MAIN}", "admin", given, MAIN) if is_own else None
            elif is_signing_in:
                caller = await self._authenticator.identify_for_sign_in(given)
            else:
                caller = await self._authenticator.identify(given)
            if caller:
                return caller
        raise unauthorized()


def _credentials(scope: Scope) -> list[str]:
    """Return the credentials that a request offers, in its header or as subprotocols."""
    kind, _, given = Headers(scope=scope).get("authorization", "").partition(" ")
    offered = [given.strip()] if kind.lower() == "bearer" else []
    for protocol in scope.get("subprotocols", ()):
        if protocol.startswith(TOKEN_PROTOCOL):
            with suppress(ValueError):
                encoded = protocol.removeprefix(TOKEN_PROTOCOL)
                offered.append(base64.urlsafe_b64decode(encoded + "==").decode())
    return offered


def _with_cors(app: ASGIApp, origin: str) -> ASGIApp:
    """Let pages from this origin read the app's answers, and answer their preflight requests."""
    return CORSMiddleware(
        app,
        allow_origins=[origin],
        allow_methods=["*"],
        allow_headers=["Authorization", "Content-Type", "Idempotency-Key", "X-Correlation-ID"],
        expose_headers=["Retry-After", "X-Correlation-ID", "X-Pruned-Through"],
    )


def _is_public(path: str) -> bool:
    return path == "/health" or path in assets.files()


def _correlation(headers: Headers) -> str:
    try:
        return str(UUID(headers.get("x-correlation-id", "")))
    except ValueError:
        return str(uuid4())
