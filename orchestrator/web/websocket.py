"""Streams the event log over a websocket, starting from any event."""

import logging
import math
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

import trio
from starlette.status import WS_1001_GOING_AWAY, WS_1008_POLICY_VIOLATION
from starlette.websockets import WebSocket, WebSocketDisconnect

from orchestrator.operations.workflows import viewing
from orchestrator.web import permissions
from orchestrator.web.api import Api
from orchestrator.web.errors import Refused, error_response
from orchestrator.web.feed import Frame
from orchestrator.web.hypercorn_adapter import Connection
from protocol.errors import InvalidInput, quoted
from protocol.values import as_id
from protocol.views import Event

log = logging.getLogger(__name__)

_PAGE = 500
_CLOSING_SECS = 2


async def stream_events(api: Api, websocket: WebSocket) -> None:
    """Send a client the events after `after`, then new ones, until either side closes."""
    try:
        await permissions.authorize(api, websocket, "read", for_jobs=True)
        after, workflow_id = (_number(websocket, name) for name in ("after", "workflow_id"))
        latest = await viewing.latest_event_id(api.store)
        if stray := websocket.query_params.keys() - {"after", "workflow_id"}:
            raise InvalidInput(f"Unknown query parameter {quoted(min(stray))}. Remove it.")
        if (after or 0) > latest:
            raise InvalidInput(
                f"The latest event is {latest}, so `after` is from another database."
            )
        if websocket.scope["http_version"] != "1.1":
            raise InvalidInput("The websocket is served over HTTP/1.1 alone. Use that.")
    except (InvalidInput, Refused) as error:
        return await websocket.send_denial_response(error_response(error))
    if after is None:
        after = latest
    await websocket.accept(
        "orch" if "orch" in websocket.scope["subprotocols"] else None,
        [(b"x-events-after", str(after).encode())],
    )
    connection: Connection = websocket.scope["state"]["connection"]
    sending = trio.CancelScope()
    # A send cannot be canceled, so a client that has stopped reading has its socket shut.
    send_deadline = trio.CancelScope()
    async with trio.open_nursery() as nursery:

        async def abort_when_stuck() -> None:
            with send_deadline:
                await trio.sleep_forever()
            if not api.stopping.is_set():
                log.info("Dropping a websocket client that has stopped reading")
            connection.abort()
            nursery.cancel_scope.cancel()

        async def stop_after(wait: Callable[[], Awaitable[None]]) -> None:
            await wait()
            sending.cancel()
            await trio.sleep(_CLOSING_SECS)
            send_deadline.cancel()

        async def watch_for_disconnect() -> None:
            while (await websocket.receive())["type"] != "websocket.disconnect":
                pass
            connection.abort()
            nursery.cancel_scope.cancel()

        nursery.start_soon(abort_when_stuck)
        nursery.start_soon(watch_for_disconnect)
        nursery.start_soon(stop_after, api.stopping.wait)
        nursery.start_soon(stop_after, partial(permissions.wait_until_revoked, api))
        with sending, suppress(Refused):
            await _Sender(api, after, workflow_id).run(connection, send_deadline)
        with suppress(WebSocketDisconnect, RuntimeError):
            if api.stopping.is_set():
                await websocket.close(WS_1001_GOING_AWAY, "the server is stopping")
            else:
                await websocket.close(WS_1008_POLICY_VIOLATION, "the token has ended")


class _Sender:
    """Sends events to one client, and tracks its position in the log."""

    def __init__(self, api: Api, after: int, workflow_id: int | None) -> None:
        self._api = api
        self._after = after
        self._workflow_id = workflow_id
        self._told_gap: int | None = None

    async def run(self, connection: Connection, send_deadline: trio.CancelScope) -> None:
        seconds = self._api.settings.server.send_timeout_secs
        frames = await self._from_database()  # Only the database knows what has been pruned.
        while True:
            if frames:  # Frames are encoded once for all clients, and many go in one write.
                await permissions.confirm(self._api)  # No event may follow a revocation.
                send_deadline.deadline = trio.current_time() + seconds
                await connection.send(b"".join(frame.data for frame in frames))
                send_deadline.deadline = math.inf
            await self._api.feed.wait_past(self._after)
            if recent := self._api.feed.recent(self._after):
                self._after = recent[-1].id
                frames = [one for one in recent if self._workflow_id in (None, one.workflow_id)]
            else:
                frames = await self._from_database()

    async def _from_database(self) -> list[Frame]:
        known = self._api.feed.latest
        events, gap = await viewing.events_or_gap(
            self._api.store, self._after, self._workflow_id, _PAGE
        )
        notice = []
        if gap and gap != self._told_gap:
            self._told_gap = gap
            notice = [Event.gap(self._after, gap)]
        last = events[-1].id if events else self._after
        self._after = last if len(events) == _PAGE else max(last, known)
        return [Frame.of(event) for event in (*notice, *events)]


def _number(websocket: WebSocket, name: str) -> int | None:
    given = websocket.query_params.get(name)
    if given and as_id(given) is None:
        raise InvalidInput(f"The parameter {name} is not an id. Give a whole number.")
    return as_id(given or "")
