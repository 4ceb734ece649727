"""Accepts connections, and serves each in a task of its own."""

import logging
import ssl
from functools import partial
from typing import Any

import trio
from hypercorn.config import Config
from starlette.types import ASGIApp

from config.settings import Server
from orchestrator.web.hypercorn_adapter import Connection, Context
from protocol.errors import InvalidInput

log = logging.getLogger(__name__)

_GRACE = 30  # Seconds that requests in flight get to finish when the server stops.


async def open_listeners(server: Server) -> list[trio.SocketListener]:
    """Listen on the configured host and port. Raises InvalidInput if that fails."""
    try:
        return await trio.open_tcp_listeners(server.port, host=server.host)
    except (OSError, UnicodeError) as error:
        raise InvalidInput(
            f"Cannot listen on {server.host}:{server.port}: {getattr(error, 'strerror', error)}. "
            "Choose another with --host or --port, or end a server with `orch serve --stop`."
        ) from None


def tls_context(server: Server) -> ssl.SSLContext | None:
    """Load the configured certificate and key, or return None if TLS is not configured."""
    if not (server.tls_cert or server.tls_key):
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(server.tls_cert or "", server.tls_key, password="")
    except OSError as error:
        raise InvalidInput(
            f"Cannot load the certificate {server.tls_cert} and its key: {error.strerror}. "
            "Give two PEM files with --tls-cert and --tls-key."
        ) from None
    return context


async def serve_connections(
    app: ASGIApp,
    listeners: list[trio.SocketListener],
    tls: ssl.SSLContext | None,
    stopping: trio.Event,
) -> None:
    """Serve the app until `stopping` is set, then give open requests time to finish."""
    config, context = Config(), Context()
    config.errorlog = log
    config.include_server_header = False
    config.websocket_max_message_size = 256 << 20  # A runner's report may hold agents' replies.
    config.keep_alive_timeout = 30
    connections: set[Connection] = set()

    async def serve_one(stream: Any) -> None:
        secured = (
            trio.SSLStream(stream, tls, server_side=True, https_compatible=True) if tls else stream
        )
        connections.add(connection := Connection(secured, app, config, context))
        try:
            await connection.serve()
        except Exception as error:  # Its text may hold what the client sent, a token included.
            log.info("A connection ended in an error", extra={"error": type(error).__name__})
        finally:
            connections.remove(connection)

    async with trio.open_nursery() as handlers:
        async with trio.open_nursery() as accepting:
            accepting.start_soon(
                partial(trio.serve_listeners, serve_one, listeners, handler_nursery=handlers)
            )
            await stopping.wait()
            accepting.cancel_scope.cancel()
        await context.wind_down()
        with trio.move_on_after(_GRACE):
            while connections:  # noqa: ASYNC110
                await trio.sleep(0.02)
        for connection in connections:
            connection.abort()
        handlers.cancel_scope.cancel()
