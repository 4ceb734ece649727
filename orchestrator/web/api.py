"""The server state that is passed to every route."""

from dataclasses import dataclass, field
from functools import cached_property

import trio

from config.loading import LiveSettings
from config.settings import Settings
from orchestrator.operations.daemons import supervisor
from orchestrator.operations.service.authenticating import Authenticator
from orchestrator.operations.workflows import viewing
from orchestrator.store.db.database import Store
from orchestrator.web.feed import Feed
from orchestrator.worker import processes
from protocol.access import Scope
from protocol.views import WorkflowView

_QUIET_SECS = 3
_BRIEF_SECS = 0.25


@dataclass(frozen=True)
class Api:
    """The store, settings and event feed that a route handler works with."""

    store: Store
    live_settings: LiveSettings
    feed: Feed
    folder: str  # Where work runs unless the request says otherwise.
    stopping: trio.Event
    token: str = field(default="", repr=False)  # The server's own, as it was at the start.
    token_scope: Scope = "admin"
    _supervisor_identities: list[str] = field(default_factory=list, init=False)

    @property
    def settings(self) -> Settings:
        return self.live_settings.current()

    @cached_property
    def authenticator(self) -> Authenticator:
        return Authenticator(self.store, self.token, self.token_scope)

    async def settled(self, workflow_id: int) -> WorkflowView:
        """Wait until the workflow can make no more progress by itself, and return it."""
        while True:
            seen = self.feed.latest
            workflow = await viewing.counts(self.store, workflow_id)
            if workflow.settled:
                return workflow
            with trio.move_on_after(_QUIET_SECS) as quiet:
                await self._wait_for_event(workflow_id, seen)
            if quiet.cancelled_caught:  # The supervisor may have been stopped meanwhile.
                await supervisor.start(self.store)

    async def ended(self, workflow_id: int, seen: int) -> None:
        """Wait until a call that began after the event `seen` has settled.

        Most calls are brief, and their end shows in the feed without any query.
        """
        with trio.move_on_after(_BRIEF_SECS):
            while (frames := self.feed.recent(seen)) is not None:
                if any(one.is_end and one.workflow_id == workflow_id for one in frames):
                    return
                seen = frames[-1].id if frames else seen
                await self.feed.wait_past(seen)
        await self.settled(workflow_id)

    async def start_supervisor(self) -> None:
        """Start a supervisor, unless the one that was last seen is still there."""
        if not any(map(processes.is_alive, self._supervisor_identities)):
            pid = (await supervisor.start(self.store)).pid
            self._supervisor_identities[:] = filter(None, [processes.identify(pid)] if pid else [])

    async def _wait_for_event(self, workflow_id: int, seen: int) -> None:
        """Wait until an event after `seen` may concern the workflow."""
        while True:
            await self.feed.wait_past(seen)
            frames = self.feed.recent(seen)
            if not frames or any(frame.workflow_id == workflow_id for frame in frames):
                return
            seen = frames[-1].id
