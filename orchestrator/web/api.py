"""The server state that is passed to every route."""

from dataclasses import dataclass, field

import trio

from config.loading import LiveSettings
from config.settings import Settings
from orchestrator.operations.daemons import supervisor
from orchestrator.operations.workflows import viewing
from orchestrator.store.db.database import Store
from orchestrator.web.feed import Feed
from protocol.views import WorkflowView

_QUIET_SECS = 3


@dataclass(frozen=True)
class Api:
    """The store, settings and event feed that a route handler works with."""

    store: Store
    live_settings: LiveSettings
    feed: Feed
    folder: str  # Where work runs unless the request says otherwise.
    stopping: trio.Event
    token: str = field(default="", repr=False)

    @property
    def settings(self) -> Settings:
        return self.live_settings.current()

    async def settled(self, workflow_id: int) -> WorkflowView:
        """Wait until the workflow can make no more progress by itself, and return it."""
        while True:
            seen = self.feed.latest
            workflow = await viewing.workflow(self.store, workflow_id)
            if workflow.settled:
                return workflow
            with trio.move_on_after(_QUIET_SECS) as quiet:
                await self._wait_for_event(workflow_id, seen)
            if quiet.cancelled_caught:  # The supervisor may have been stopped meanwhile.
                await supervisor.start(self.store)

    async def _wait_for_event(self, workflow_id: int, seen: int) -> None:
        """Wait until an event after `seen` may concern the workflow."""
        while True:
            await self.feed.wait_past(seen)
            frames = self.feed.recent(seen)
            if not frames or any(frame.workflow_id == workflow_id for frame in frames):
                return
            seen = frames[-1].id
