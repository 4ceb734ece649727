"""Watches for workflows that stay stalled, and stores each stall for the notifier to send."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import trio

from config.home import Home
from config.loading import LiveSettings
from config.settings import Occasion
from orchestrator.operations.workflows.stalls import with_stalls
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.queries import workflows
from orchestrator.store.service import stalls
from orchestrator.store.service.stalls import Stall
from protocol.errors import StoreUnavailable
from protocol.status import JobStatus
from protocol.views import WorkflowView

Change = Callable[[Transaction], None]

_POLL_SECS = 2.0
# A circuit's probe makes a workflow look as if it moved. If no job completes, its stall is over
# only when it has looked that way for this long.
RECOVERY_SECS = 600


async def watch_stalls(store: Store, settings: LiveSettings) -> None:
    """Look for stalls until canceled, whenever a target wants to hear of them."""
    watch = StallWatch(store.home)
    while True:
        await trio.sleep(min(_POLL_SECS, settings.current().supervisor.stall_secs))
        current = settings.current()
        if any(Occasion.WORKFLOW_STALLED in one.events for one in current.notifications):
            with suppress(StoreUnavailable):
                patience = current.supervisor.stall_secs
                if changes := await store.read(watch.look, patience, time.time()):
                    await store.write(apply, changes)


def apply(db: Transaction, changes: list[Change]) -> None:
    for change in changes:
        change(db)


class StallWatch:
    """Decides when each stall begins and ends. Several processes may do so at once."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self._first_seen: dict[int, float] = {}

    def look(self, db: Transaction, patience: float, now: float) -> list[Change]:
        """Return what to store. A stall begins once it has been seen for `patience` seconds."""
        active = {one.id: one for one in with_stalls(db, self._home, workflows.active(db))}
        changes: list[Change] = []
        going_on = set()
        for workflow_id, stall in stalls.current(db).items():
            workflow = active.get(workflow_id)
            if workflow is None or _is_over(stall, workflow, now):
                changes.append(partial(stalls.end, stall=stall))
                continue
            going_on.add(workflow_id)
            since = None if workflow.stalled else stall.moving_since or now
            if since != stall.moving_since:
                changes.append(
                    partial(stalls.set_moving_since, workflow_id=workflow_id, since=since)
                )
        self._first_seen = {
            one.id: self._first_seen.get(one.id, now)
            for one in active.values()
            if one.stalled and one.id not in going_on
        }
        for workflow_id, first_seen in self._first_seen.items():
            if now - first_seen >= patience:
                workflow = active[workflow_id]
                completed = workflow.count(JobStatus.COMPLETED)
                stall = Stall(workflow_id, workflow.stalled or "", completed)
                changes.append(partial(stalls.begin, stall=stall))
        return changes


def _is_over(stall: Stall, workflow: WorkflowView, now: float) -> bool:
    has_recovered = now - (stall.moving_since or now) >= RECOVERY_SECS and not workflow.stalled
    return has_recovered or workflow.count(JobStatus.COMPLETED) != stall.completed
