"""Lends a job's CPUs to the workflow that it waits for, so that neither holds the other up.

A place in a circuit or a workspace is not lent, so a wait that could never end is refused.
"""

import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import trio

from config.loading import LiveSettings
from orchestrator.actors.executor.adoption import enclosing_attempt
from orchestrator.operations.workflows import deadlocks
from orchestrator.store import lifecycle
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph import limits
from orchestrator.store.queries import attempts, queues, workflows
from orchestrator.worker import processes
from protocol.errors import Conflict, StoreUnavailable


def slots_of(db: Transaction, attempt_row_id: int | None) -> int | None:
    """Return how many slots this attempt has to lend, or None if there is no such attempt."""
    parent = attempts.open_attempts(db).get(attempt_row_id) if attempt_row_id else None
    return max(1, queues.get(db, parent.queue_id).num_cpus) if parent else None


@asynccontextmanager
async def while_waiting(
    store: Store, workflow_id: int, is_lent: bool = False
) -> AsyncIterator[None]:
    """Lend the calling job's slots during the block. Outside a job, do nothing.

    A workflow with slots of its own needs none. `is_lent` says that starting it lent them already.
    Raise Conflict if the wait would be a deadlock, after canceling the workflow if it is a one-off.
    """

    def refusal(db: Transaction, attempt_row_id: int) -> str | None:
        settings = LiveSettings(store.home, or_defaults=True).current()
        if not (why := deadlocks.reason(db, store.home, settings, attempt_row_id, workflow_id)):
            return None
        left = f"Workflow {workflow_id} stays queued; `orch cancel {workflow_id}` drops it."
        if any(q.is_one_off or q.is_direct for q, _ in workflows.demands(db, workflow_id)):
            lifecycle.cancel(db, workflow_id, None, time.time())
            left = "The run was canceled."
        return f"This job would wait for ever: {why}. {left}"

    def lend(db: Transaction) -> bool:
        if workflows.get(db, workflow_id).max_parallel:
            return False
        limits.set_slots(db, workflow_id, slots_of(db, inside))
        return True

    def take_back(db: Transaction) -> None:
        others = set(limits.attendants(db, workflow_id)) - {processes.own_identity()}
        if not any(map(processes.is_alive, others)):  # Another job may be waiting for it too.
            limits.set_slots(db, workflow_id, None)

    if inside := enclosing_attempt(store.home):
        is_lent = is_lent or await store.request(lend)
    try:
        # The loan comes first, so that of two jobs that close a cycle at once, one sees the other.
        if inside and (message := await store.request(refusal, inside)):
            raise Conflict(message)
        yield
    finally:
        if is_lent:
            with trio.CancelScope(shield=True), suppress(StoreUnavailable):
                await store.request(take_back)
