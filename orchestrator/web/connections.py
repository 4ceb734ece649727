"""Accepts connections, and gives each to Hypercorn in a task of its own.

`hypercorn.trio.serve` would do, but for two things: an error in one of its connections ends them
all, and a send to a client that has stopped reading cannot be canceled.
"""

import logging
import socket
import ssl
from contextlib import suppress
from functools import partial
from typing import Any, cast

import trio
from hypercorn.app_wrappers import ASGIWrapper
from hypercorn.config import Config
from hypercorn.events import RawData
from hypercorn.trio.tcp_server import TCPServer
from hypercorn.trio.worker_context import WorkerContext
from starlette.types import ASGIApp

from config.settings import Server
from protocol.errors import InvalidInput

log = logging.getLogger(__name__)

_GRACE = 30  # For requests in flight, once the server is to stop.


class Connection:
    """An app finds this at `scope["state"]["connection"]`."""

    def __init__(self, stream: Any, app: ASGIApp, config: Config, context: WorkerContext) -> None:
        self._socket = getattr(stream, "transport_stream", stream).socket
        state = cast(Any, {"connection": self})
        self.server = TCPServer(ASGIWrapper(cast(Any, app)), config, context, state, stream)

    async def send(self, data: bytes) -> None:
        await self.server.protocol_send(RawData(data=data))

    def abort(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)


async def open_listeners(server: Server) -> list[trio.SocketListener]:
    try:
        return await trio.open_tcp_listeners(server.port, host=server.host)
    except (OSError, UnicodeError) as error:
        raise InvalidInput(
            f"Cannot listen on {server.host}:{server.port}: {getattr(error, 'strerror', error)}. "
            "Choose another with --host or --port, or end a server with `orch serve --stop`."
        ) from None


def tls_context(server: Server) -> ssl.SSLContext | None:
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
    config, context = Config(), WorkerContext(None)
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
            await connection.server.run()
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
        await context.terminated.set()  # Idle connections close now, and others when they are done.
        with trio.move_on_after(_GRACE):
            while connections:  # noqa: ASYNC110
                await trio.sleep(0.02)
        for connection in connections:
            connection.abort()
        handlers.cancel_scope.cancel()
