"""The one use of Hypercorn's private API: serving a single connection.

`hypercorn.trio.serve` would do, but for two things: an error in one of its connections ends them
all, and a send to a client that has stopped reading cannot be canceled.
"""

import socket
from contextlib import suppress
from typing import Any, cast

from hypercorn.app_wrappers import ASGIWrapper
from hypercorn.config import Config
from hypercorn.events import RawData
from hypercorn.trio.tcp_server import TCPServer
from hypercorn.trio.worker_context import WorkerContext
from starlette.types import ASGIApp


class Context(WorkerContext):
    """The state that all the connections of one server share."""

    def __init__(self) -> None:
        super().__init__(None)

    async def wind_down(self) -> None:
        """Close idle connections now, and the others once they have answered."""
        await self.terminated.set()


class Connection:
    """One client's connection. An app finds it at `scope["state"]["connection"]`."""

    def __init__(self, stream: Any, app: ASGIApp, config: Config, context: WorkerContext) -> None:
        self._socket = getattr(stream, "transport_stream", stream).socket
        state = cast(Any, {"connection": self})
        self.server = TCPServer(ASGIWrapper(cast(Any, app)), config, context, state, stream)

    async def serve(self) -> None:
        """Answer requests until the connection closes."""
        await self.server.run()

    async def send(self, data: bytes) -> None:
        """Write bytes that are already framed, such as websocket frames."""
        await self.server.protocol_send(RawData(data=data))

    def abort(self) -> None:
        """Shut the socket, which also ends a send that is stuck."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
