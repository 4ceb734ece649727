"""Cancels and pauses workflows and jobs."""

import time
from contextlib import suppress

import trio

from config.loading import LiveSettings
from orchestrator.actors.planner.planner import Duty
from orchestrator.actors.supervisor import open_supervisor
from orchestrator.operations.daemons.supervisor import ensure_supervisor
from orchestrator.store import lifecycle
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.queries import jobs, workflows
from orchestrator.store.service import lease
from protocol.errors import Conflict, quoted
from protocol.views import WorkflowView

_POLL = 0.05
_CLEANUP_SECS = 5


async def cancel_soon(store: Store, workflow_id: int, job: str | None, force: bool = False) -> None:
    """Cancel a workflow or job, and wait at most two seconds for it to stop.

    This is for interfaces such as the HTTP API, which host no supervisor and cannot wait long.
    """
    await request_cancel(store, workflow_id, job, force)
    # On Slurm, a supervisor is needed to release the allocations.
    has_nodes = (await store.read(workflows.get, workflow_id)).on_slurm
    if has_nodes or await _has_cleanup(store, workflow_id) or await is_stopping(store, workflow_id):
        await ensure_supervisor(store)
        with trio.move_on_after(2):  # Most jobs stop at once, and then the answer can say so.
            await until_stopped(store, workflow_id)


async def request_cancel(
    store: Store, workflow_id: int, job: str | None = None, force: bool = False
) -> None:
    """Record the cancellation of a workflow or job, without waiting for it to stop."""
    await store.urgent_request(_cancel, workflow_id, job, force)


async def cancel_if_going(store: Store, workflow_id: int, job_id: int) -> None:
    """Request a job's cancellation, unless it has already ended."""
    with suppress(Conflict):
        await request_cancel(store, workflow_id, f"id:{job_id}")


async def interrupt(store: Store, workflow_id: int, at_once: bool) -> None:
    """Pause a workflow and stop its running jobs. With `at_once`, kill them immediately."""
    await store.urgent_request(lifecycle.pause_workflow, workflow_id, at_once)


async def cancel(
    store: Store, workflow_id: int, job: str | None = None, force: bool = False
) -> WorkflowView:
    """Cancel a workflow or one of its jobs, and return once what was running has stopped.

    Unless `force` is set, its `always` jobs still run. They get a few seconds to finish first.
    """
    await request_cancel(store, workflow_id, job, force)
    if await is_stopping(store, workflow_id):
        # An invalid settings file must not prevent a cancellation.
        settings = LiveSettings(store.home, or_defaults=True)
        async with open_supervisor(store, settings, Duty.NOBODY):
            await until_stopped(store, workflow_id)
    if await _has_cleanup(store, workflow_id):
        await ensure_served(store, workflow_id)
        with trio.move_on_after(0 if job else _CLEANUP_SECS):
            while await _has_cleanup(store, workflow_id):  # noqa: ASYNC110
                await trio.sleep(_POLL)
    return await store.read(workflows.get, workflow_id)


async def ensure_served(store: Store, workflow_id: int) -> None:
    """Start the background supervisor, unless something is running the workflow already."""
    if not await store.read(lease.is_served, workflow_id, time.time()):
        await ensure_supervisor(store)


async def _has_cleanup(store: Store, workflow_id: int) -> bool:
    return await store.read(workflows.has_always_jobs_to_run, workflow_id)


async def is_stopping(store: Store, workflow_id: int) -> bool:
    """Return whether any attempt in the workflow was told to stop and has not yet ended."""
    return await store.read(workflows.is_stopping, workflow_id)


async def until_stopped(store: Store, workflow_id: int) -> None:
    while await is_stopping(store, workflow_id):  # noqa: ASYNC110
        await trio.sleep(_POLL)


def _cancel(db: Transaction, workflow_id: int, job: str | None, force: bool) -> None:
    workflows.get(db, workflow_id)
    found = None if job is None else jobs.find_surely(db, job, workflow_id)
    if found and found.job_status.is_final and found.status != "canceled":
        raise Conflict(f"Job {quoted(found.name)} has already ended as {found.status}.")
    lifecycle.cancel(db, workflow_id, found.id if found else None, time.time(), force)
