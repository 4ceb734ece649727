"""Follows a server's events over a websocket, for `orch events --url`."""

from collections.abc import Callable
from urllib.parse import urlencode

import msgspec
import trio
from trio_websocket import WebSocketConnection

from config.home import Home
from config.token import token_for
from orchestrator.remote import host_of, stay_connected
from protocol.views import Event

_PING_SECS = 20


async def follow_remote(
    url: str, home: Home, after: int, workflow_id: int | None, show: Callable[[Event], None]
) -> None:
    """Call `show` for each event. After a reconnect, resume from the last event shown."""
    query = {"after": after, **({} if workflow_id is None else {"workflow_id": workflow_id})}

    async def listen(websocket: WebSocketConnection) -> None:
        while True:
            with trio.move_on_after(_PING_SECS) as quiet:
                event = msgspec.json.decode(await websocket.get_message(), type=Event)
            if quiet.cancelled_caught:  # Silence may mean a dead connection, so check it.
                with trio.fail_after(_PING_SECS):
                    await websocket.ping()
            else:
                show(event)
                query["after"] = event.id

    await stay_connected(
        url, token_for(host_of(url), home), lambda: f"ws?{urlencode(query)}", listen
    )
