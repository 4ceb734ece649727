"""Reads each new event from the database once, and shares it among all waiting clients."""

from bisect import bisect_right
from dataclasses import dataclass

import msgspec
import trio
from wsproto.frame_protocol import FrameProtocol

from orchestrator.operations.workflows import viewing
from orchestrator.store.db.database import Store
from orchestrator.store.db.doorbell import open_bell
from protocol.access import TOKEN_UPDATED
from protocol.views import Event

_FRAMER = FrameProtocol(client=False, extensions=[])
_KEPT_EVENTS = 5_000
_PAGE = 500
_POLL_SECS = 2.0  # Seconds between polls, in case a wake-up is missed or goes to another server.


@dataclass(frozen=True)
class Frame:
    """An event, already encoded as a websocket frame."""

    id: int
    workflow_id: int | None
    data: bytes
    is_end: bool = False  # It says that its workflow is done.

    @classmethod
    def of(cls, event: Event) -> "Frame":
        text = msgspec.json.encode(event).decode()
        is_end = event.type == "workflow_updated" and event.payload["status"] == "done"
        return cls(
            event.id, event.payload.get("workflow_id"), bytes(_FRAMER.send_data(text)), is_end
        )


class Feed:
    """An in-memory copy of the most recent events.

    Readers have no queues. Each keeps its own position in the event log, and one that falls behind
    reads from the database.
    """

    def __init__(self, store: Store, latest: int) -> None:
        self.latest = latest
        self.tokens_changed = trio.Event()  # Set, and then replaced, when a token changes.
        self._store = store
        self._recent: list[Frame] = []
        self._recent_after = latest
        self._changed = trio.Event()

    async def run(self) -> None:
        """Load new events as they are committed, until canceled."""
        with open_bell(self._store.home.news_bell) as bell:
            while True:
                events, gap = await viewing.events_or_gap(self._store, self.latest, None, _PAGE)
                self._append(events, gap)
                if len(events) < _PAGE:
                    with trio.move_on_after(_POLL_SECS):
                        await bell.wait()

    async def wait_past(self, event_id: int) -> None:
        """Wait until there is an event later than this one."""
        while self.latest <= event_id:
            await self._changed.wait()

    def recent(self, after: int) -> list[Frame] | None:
        """Return a page of the events after this id, or None if some are no longer in memory."""
        if after < self._recent_after:
            return None
        start = bisect_right(self._recent, after, key=lambda frame: frame.id)
        return self._recent[start : start + _PAGE]

    def _append(self, events: list[Event], gap: int | None) -> None:
        if not events and not gap:
            return
        if any(event.type == TOKEN_UPDATED for event in events):
            self.tokens_changed.set()
            self.tokens_changed = trio.Event()
        self._recent += map(Frame.of, events)
        if len(self._recent) > 2 * _KEPT_EVENTS:
            self._recent_after = max(self._recent_after, self._recent[-_KEPT_EVENTS - 1].id)
            del self._recent[:-_KEPT_EVENTS]
        self._recent_after = max(self._recent_after, gap or 0)
        self.latest = events[-1].id if events else gap or 0
        self._changed.set()
        self._changed = trio.Event()
