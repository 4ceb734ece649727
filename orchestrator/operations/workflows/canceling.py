"""Cancels and pauses workflows and jobs."""

import logging
import time
from contextlib import suppress

import trio

from config.loading import LiveSettings
from orchestrator.actors.planner.planner import Duty
from orchestrator.actors.supervisor import open_supervisor
from orchestrator.operations.daemons.supervisor import ensure_supervisor
from orchestrator.store import lifecycle
from orchestrator.store.cluster import allocations
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.queries import jobs, workflows
from orchestrator.store.service import daemons, lease
from protocol.errors import Conflict, OrchError, quoted
from protocol.status import WorkflowState
from protocol.views import WorkflowView

log = logging.getLogger(__name__)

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
    await _see_stopped(store, workflow_id)
    if await _has_cleanup(store, workflow_id):
        await ensure_served(store, workflow_id)
        with trio.move_on_after(0 if job else _CLEANUP_SECS):
            while await _has_cleanup(store, workflow_id):  # noqa: ASYNC110
                await trio.sleep(_POLL)
    return await store.read(workflows.get, workflow_id)


async def pause(store: Store, workflow_id: int) -> WorkflowView:
    """Pause a workflow, and return it once its jobs have stopped. They run again when it resumes.

    Raises Conflict if it has not started, or has ended.
    """

    def change(db: Transaction) -> None:
        workflow = workflows.get(db, workflow_id)
        if workflow.state in (WorkflowState.CREATED, WorkflowState.DONE):
            why = "has ended" if workflow.state is WorkflowState.DONE else "has not started"
            raise Conflict(
                f"Workflow {workflow_id} ({workflow.name}) {why}, so there is nothing to pause."
            )
        lifecycle.pause_workflow(db, workflow_id, False)

    await store.urgent_request(change)
    await _see_stopped(store, workflow_id)
    return await store.read(workflows.get, workflow_id)


async def _see_stopped(store: Store, workflow_id: int) -> None:
    """Wait for the jobs that were told to stop, and stop them if no supervisor is there to."""
    if await is_stopping(store, workflow_id):
        # An invalid settings file must not prevent a cancellation.
        settings = LiveSettings(store.home, or_defaults=True)
        async with open_supervisor(store, settings, Duty.NOBODY), trio.open_nursery() as nursery:
            if (await store.read(workflows.get, workflow_id)).on_slurm:
                nursery.start_soon(_reach_nodes, store, settings, workflow_id)
            await until_stopped(store, workflow_id)
            nursery.cancel_scope.cancel()


async def _reach_nodes(store: Store, live: LiveSettings, workflow_id: int) -> None:
    """Get a cancel through to jobs in allocations, even if the daemons are gone.

    An allocation that is still needed gets a server to tell its runners. Slurm ends the others.
    """
    from orchestrator.actors.allocator import Allocator  # Lazy, to keep a local run quick.
    from orchestrator.operations.daemons import server

    settings, last_error = live.current(), ""
    if await store.read(daemons.api_url):
        await trio.sleep(settings.slurm.poll_secs)  # Its runners have most likely heard.
    while True:
        try:
            if await store.read(allocations.count_live, workflow_id):
                await server.ensure(store, settings.server)
            await Allocator(store, settings).sync(workflow_id, by_hand=False, dry_run=False)
        except OrchError as error:
            if str(error) != last_error:
                log.warning("Its jobs cannot be stopped yet: %s", last_error := str(error))
        await trio.sleep(settings.slurm.poll_secs)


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
