"""Sends the event log over a websocket, from any place in it."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime

import trio
from starlette.websockets import WebSocket, WebSocketDisconnect

from orchestrator.operations import viewing
from orchestrator.web.api import Api
from orchestrator.web.connections import Connection
from orchestrator.web.errors import error_response
from orchestrator.web.feed import Frame
from protocol.errors import InvalidInput
from protocol.values import as_id
from protocol.views import Event

log = logging.getLogger(__name__)

_GOING_AWAY = 1001
_PAGE = 500


async def stream_events(api: Api, websocket: WebSocket) -> None:
    try:
        after, workflow_id = (_number(websocket, name) for name in ("after", "workflow_id"))
        if websocket.scope["http_version"] != "1.1":
            raise InvalidInput("The websocket is served over HTTP/1.1 alone. Use that.")
    except InvalidInput as error:
        return await websocket.send_denial_response(error_response(error))
    if after is None:
        after = await viewing.latest_event_id(api.store)
    await websocket.accept(
        "orch" if "orch" in websocket.scope["subprotocols"] else None,
        [(b"x-events-after", str(after).encode())],
    )
    connection: Connection = websocket.scope["state"]["connection"]
    sender = _Sender(api, connection, after, workflow_id)
    async with trio.open_nursery() as nursery:

        async def close_when_stopping() -> None:
            await api.stopping.wait()
            sending.cancel()

        async def until_it_leaves() -> None:
            while (await websocket.receive())["type"] != "websocket.disconnect":
                pass
            nursery.cancel_scope.cancel()

        sending = trio.CancelScope()
        nursery.start_soon(close_when_stopping)
        nursery.start_soon(until_it_leaves)
        with sending:
            await sender.run()
        with suppress(WebSocketDisconnect, RuntimeError):
            async with _abort_after(connection, 1):
                await websocket.close(_GOING_AWAY, "the server is stopping")
        with trio.move_on_after(1):  # Time for it to answer.
            await trio.sleep_forever()
        connection.abort()
        nursery.cancel_scope.cancel()


class _Sender:
    def __init__(
        self, api: Api, connection: Connection, after: int, workflow_id: int | None
    ) -> None:
        self._api = api
        self._connection = connection
        self._after = after
        self._workflow_id = workflow_id
        self._told_gap: int | None = None

    async def run(self) -> None:
        frames = await self._from_database()  # It alone knows what has been pruned.
        while True:
            # Frames are encoded once for all clients, and many go in one write.
            if data := b"".join(frame.data for frame in frames):
                seconds = self._api.settings.server.send_timeout_secs
                async with _abort_after(self._connection, seconds):
                    await self._connection.send(data)
            await trio.lowlevel.checkpoint()
            await self._api.feed.wait_past(self._after)
            frames = self._from_memory() or await self._from_database()

    def _from_memory(self) -> list[Frame] | None:
        recent = self._api.feed.recent(self._after)
        if not recent:
            return None
        self._after = recent[-1].id
        wanted = [frame for frame in recent if self._workflow_id in (None, frame.workflow_id)]
        return wanted or [Frame(self._after, None, b"")]

    async def _from_database(self) -> list[Frame]:
        known = self._api.feed.latest
        events, gap = await viewing.events_or_gap(
            self._api.store, self._after, self._workflow_id, _PAGE
        )
        notice = []
        if gap and gap != self._told_gap:
            self._told_gap = gap
            notice = [
                Event(self._after, "events_pruned", datetime.now(UTC), {"pruned_through": gap})
            ]
        last = events[-1].id if events else self._after
        self._after = last if len(events) == _PAGE else max(last, known)
        return [Frame.of(event) for event in (*notice, *events)]


@asynccontextmanager
async def _abort_after(connection: Connection, seconds: float) -> AsyncIterator[None]:
    """A send cannot be canceled, so a client that has stopped reading has its socket shut."""

    async def abort() -> None:
        with timer:
            await trio.sleep(seconds)
            log.info("Dropping a websocket client that has stopped reading")
            connection.abort()

    timer = trio.CancelScope(shield=True)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(abort)
        try:
            yield
        finally:
            timer.cancel()


def _number(websocket: WebSocket, name: str) -> int | None:
    given = websocket.query_params.get(name)
    if given and as_id(given) is None:
        raise InvalidInput(f"The parameter {name} is not an id. Give a whole number.")
    return as_id(given or "")
