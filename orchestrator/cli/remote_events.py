"""Follows a server's websocket, and reconnects by itself where it left off."""

import ssl
from collections.abc import Callable
from urllib.parse import urlencode, urlsplit

import msgspec
import trio
import trio_websocket
from tenacity import AsyncRetrying, RetryCallState, retry_if_exception_type, wait_exponential

from config.home import Home
from config.token import token_for
from orchestrator.cli import terminal
from protocol.errors import InvalidInput
from protocol.views import Event, Failure

_DROPPED = (OSError, trio_websocket.HandshakeError, trio_websocket.ConnectionClosed)
_PING_SECS = 20


async def follow_remote(
    url: str, home: Home, after: int, workflow_id: int | None, show: Callable[[Event], None]
) -> None:
    try:
        parts = urlsplit(url)
        scheme = {"http": "ws", "https": "wss", "ws": "ws", "wss": "wss"}[parts.scheme]
        token = token_for(parts.hostname or "", home) if parts.port != 0 else ""
    except (KeyError, ValueError):
        raise InvalidInput("--url is not a URL. Write it like http://127.0.0.1:8181.") from None
    headers = [(b"Authorization", f"Bearer {token}".encode())]
    within = {} if workflow_id is None else {"workflow_id": workflow_id}

    async def listen() -> None:
        nonlocal after
        address = f"{scheme}://{parts.netloc}/api/v1/ws?{urlencode({'after': after, **within})}"
        async with trio_websocket.open_websocket_url(address, extra_headers=headers) as websocket:
            while True:
                with trio.move_on_after(_PING_SECS) as quiet:
                    event = msgspec.json.decode(await websocket.get_message(), type=Event)
                if quiet.cancelled_caught:  # A peer that has vanished says nothing either.
                    with trio.fail_after(_PING_SECS):
                        await websocket.ping()
                else:
                    show(event)
                    after = event.id

    def explain(state: RetryCallState) -> None:
        error = state.outcome.exception() if state.outcome else None
        _raise_if_final(url, error)
        if state.attempt_number == 1 or isinstance(error, trio_websocket.ConnectionClosed):
            terminal.complain(f"orch: no link to {url}; trying again")

    retry = retry_if_exception_type((*_DROPPED, trio.TooSlowError))
    await AsyncRetrying(retry=retry, wait=wait_exponential(0.1, max=2), before_sleep=explain)(
        listen
    )


def _raise_if_final(url: str, error: BaseException | None) -> None:
    if isinstance(error, BrokenPipeError):  # It is stdout that has gone.
        raise error
    if isinstance(error, trio_websocket.ConnectionRejected) and error.status_code < 500:
        try:
            told = msgspec.json.decode(error.body or b"", type=Failure).error.message
        except msgspec.DecodeError:
            told = "Check that it is orch's address."
        raise InvalidInput(f"{url} refused with {error.status_code}. {told}")
    if isinstance(error and error.__context__, ssl.SSLCertVerificationError):
        raise InvalidInput(f"{url}: its certificate is not trusted. Name it in SSL_CERT_FILE.")
