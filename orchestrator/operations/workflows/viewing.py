"""Reads stored workflows, jobs, attempts and events."""

from typing import Literal

from orchestrator.operations.workflows.estimating import with_times
from orchestrator.operations.workflows.stalls import with_stalls
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.queries import events, jobs, workflows
from orchestrator.store.queries.jobs import JobFilter
from protocol.views import AttemptView, Event, JobView, Outline, WorkflowView

JobOrder = Literal["duration", "memory"]


async def workflow(store: Store, workflow_id: int) -> WorkflowView:
    """Return the workflow, with its times, and with the reason if it is stalled."""
    return await store.read(lambda db: in_full(db, store, [workflows.get(db, workflow_id)])[0])


async def with_stall(store: Store, workflow_id: int) -> WorkflowView:
    """Return the workflow as `workflow` does, but without working out its times."""
    return await store.read(lambda db: _with_stalls(db, store, [workflows.get(db, workflow_id)])[0])


async def latest_id(store: Store, name: str | None = None) -> int:
    """Return the id of the latest workflow, or of the latest with this name."""
    return await store.read(workflows.latest, name)


async def counts(store: Store, workflow_id: int) -> WorkflowView:
    """Return the workflow without its stall or its times so far, which is quicker."""
    return await store.read(workflows.get, workflow_id)


async def or_latest(store: Store, workflow_id: int | None) -> int:
    """Return the id that was given, or else that of the latest workflow."""
    return await latest_id(store) if workflow_id is None else workflow_id


async def list_workflows(
    store: Store,
    before: int | None = None,
    limit: int | None = None,
    with_calls: bool = False,
    name: str | None = None,
) -> list[WorkflowView]:
    """Return workflows, newest first. `with_calls` includes direct calls and one-off runs."""
    return await store.read(
        lambda db: in_full(db, store, workflows.newest(db, before, limit, with_calls, name))
    )


async def outline(store: Store, workflow_id: int) -> Outline:
    return await store.read(workflows.outline, workflow_id)


async def job(store: Store, key: str, workflow_id: int | None = None) -> JobView:
    """Return the job with this id, or the latest job with this name."""
    return await store.read(jobs.find, key, workflow_id)


async def job_surely(store: Store, key: str, workflow_id: int) -> JobView:
    """Return a job like `job`, but raise Conflict if `key` is one job's id and another's name."""
    return await store.read(jobs.find_surely, key, workflow_id)


async def list_jobs(store: Store, wanted: JobFilter, sort: JobOrder | None = None) -> list[JobView]:
    """Return the matching jobs. With `sort`, the largest go first and the unmeasured last."""
    if wanted.workflow_id is not None:
        await store.read(workflows.get, wanted.workflow_id)
    found = await store.read(jobs.matching, wanted)
    if sort == "duration":
        found.sort(key=lambda job: -(job.duration_secs or 0))
    elif sort == "memory":
        found.sort(key=lambda job: -(job.peak_memory_bytes or 0))
    return found


async def attempts(store: Store, job_id: int) -> list[AttemptView]:
    return await store.read(jobs.attempts_of, job_id)


async def list_events(
    store: Store, after: int, workflow_id: int | None, limit: int = events.PAGE
) -> list[Event]:
    return await store.read(events.after, after, workflow_id, limit)


async def latest_event_id(store: Store) -> int:
    return await store.read(events.latest_id)


async def events_or_gap(
    store: Store, after: int, workflow_id: int | None, limit: int = events.PAGE
) -> tuple[list[Event], int | None]:
    """Return the events after `after`, and the last pruned id if some may be missing."""

    def read(db: Transaction) -> tuple[list[Event], int | None]:
        pruned = events.bookmark(db, "pruned") or 0
        is_whole = pruned <= after or (workflow_id and workflows.exists(db, workflow_id))
        return events.after(db, after, workflow_id, limit), None if is_whole else pruned

    return await store.read(read)


def in_full(db: Transaction, store: Store, found: list[WorkflowView]) -> list[WorkflowView]:
    """Return the workflows with their times, and with the reason for each that is stalled."""
    return [with_times(db, one) for one in _with_stalls(db, store, found)]


def _with_stalls(db: Transaction, store: Store, found: list[WorkflowView]) -> list[WorkflowView]:
    """Look for stalls, unless the work is on another host, whose processes cannot be seen."""
    return found if store.other_host else with_stalls(db, store.home, found)
