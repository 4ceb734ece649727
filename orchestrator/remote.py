"""A websocket connection to an orch server that reconnects whenever it drops."""

import logging
import os
import ssl
from collections.abc import Awaitable, Callable
from urllib.parse import urlsplit

import msgspec
import trio
import trio_websocket

import resilience
from protocol.errors import InvalidInput, WorkFailed
from protocol.views import Failure
from resilience import FOREVER, Policy, RetryPolicy, RetryRule

log = logging.getLogger(__name__)

_DROPPED = (
    OSError,
    trio.TooSlowError,
    trio_websocket.HandshakeError,
    trio_websocket.ConnectionClosed,
)
_RECONNECTING = Policy(retries=(RetryRule(RetryPolicy(FOREVER, 100, 2_000)),), failures=_DROPPED)
_SCHEMES = {"http": "ws", "https": "wss", "ws": "ws", "wss": "wss"}


class Unreachable(WorkFailed):
    """No connection to the server could be made."""

    code = "unreachable"


def reason_of(error: BaseException) -> str:
    """Say in a few words why a connection failed, going by the deepest of its causes."""
    while deeper := error.exceptions[0] if isinstance(error, ExceptionGroup) else error.__cause__:
        error = deeper
    if isinstance(error, OSError) and error.errno:
        return (os.strerror(error.errno) if error.errno > 0 else str(error.strerror)).lower()
    if isinstance(error, trio_websocket.ConnectionRejected):
        return f"it answered with {error.status_code}"
    return "it gave no answer"


def host_of(url: str) -> str:
    """Return the URL's host name. Raises InvalidInput if it is not an HTTP or websocket URL."""
    try:
        parts = urlsplit(url)
        if parts.scheme in _SCHEMES and parts.hostname and parts.port != 0:
            return parts.hostname
    except ValueError:
        pass
    raise InvalidInput("--url is not a URL. Write it like http://127.0.0.1:8181.")


async def stay_connected(
    url: str,
    token: str,
    path: Callable[[], str],
    use: Callable[[trio_websocket.WebSocketConnection], Awaitable[None]],
    on_failure: Callable[[BaseException], None] | None = None,
) -> None:
    """Run `use` on a websocket to the server, and reconnect and rerun it if the link drops.

    `path` is called for each connection. Raises InvalidInput if the server rejects the request or
    its certificate is not trusted.

    The URL's own path is a reverse proxy's prefix. If nothing is found under it, it is left out.
    """
    parts = urlsplit(url)
    prefix = parts.path.rstrip("/")

    async def connect() -> None:
        async with trio_websocket.open_websocket_url(
            f"{_SCHEMES[parts.scheme]}://{parts.netloc}{prefix}/api/v1/{path()}",
            extra_headers=[(b"Authorization", f"Bearer {token}".encode())],
            max_message_size=1 << 30,
        ) as websocket:
            await use(websocket)

    def explain(error: BaseException, attempt: int) -> None:
        nonlocal prefix
        status = getattr(error, "status_code", None)
        if prefix and status in (403, 404):  # The server gives a websocket with no route 403.
            prefix = ""
            return
        _raise_if_final(url, error)
        if on_failure:
            on_failure(error)
        if attempt == 1 or isinstance(error, trio_websocket.ConnectionClosed):
            log.warning("No link to %s; trying again", url)

    await resilience.call(_RECONNECTING, connect, on_retry=explain)


def _raise_if_final(url: str, error: BaseException | None) -> None:
    """Raise if the error is one that reconnecting cannot fix."""
    if isinstance(error, BrokenPipeError):  # Our stdout has closed, not the connection.
        raise error
    if isinstance(error, trio_websocket.ConnectionRejected) and error.status_code < 500:
        try:
            told = msgspec.json.decode(error.body or b"", type=Failure).error.message
        except msgspec.DecodeError:
            told = "Check that it is orch's address."
        raise InvalidInput(f"{url} refused with {error.status_code}. {told}")
    if isinstance(error and error.__context__, ssl.SSLCertVerificationError):
        raise InvalidInput(f"{url}: its certificate is not trusted. Name it in SSL_CERT_FILE.")
