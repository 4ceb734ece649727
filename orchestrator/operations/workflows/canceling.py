"""Cancels and pauses workflows and jobs."""

import logging
import time
from contextlib import suppress

import trio

from config.loading import LiveSettings
from orchestrator.actors.planner.planner import Duty
from orchestrator.actors.supervisor import open_supervisor
from orchestrator.operations.daemons.supervisor import (
    ensure_supervisor,
)
from orchestrator.store import lifecycle
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.queries import jobs, workflows
from protocol.errors import Conflict, quoted
from protocol.views import WorkflowView

log = logging.getLogger(__name__)

_POLL = 0.05


async def cancel_soon(store: Store, workflow_id: int, job: str | None) -> None:
    """Cancel, for a door that hosts no supervisor and cannot wait long."""
    await request_cancel(store, workflow_id, job)
    has_nodes = (await store.read(workflows.get, workflow_id)).on_slurm  # To be given back.
    if has_nodes or await is_stopping(store, workflow_id):
        await ensure_supervisor(store)
        with trio.move_on_after(2):  # Most jobs stop at once, and then the answer can say so.
            await until_stopped(store, workflow_id)


_POLL = 0.05


async def request_cancel(store: Store, workflow_id: int, job: str | None = None) -> None:
    await store.request(_cancel, workflow_id, job)


async def cancel_if_going(store: Store, workflow_id: int, job_id: int) -> None:
    with suppress(Conflict):
        await request_cancel(store, workflow_id, f"id:{job_id}")


async def interrupt(store: Store, workflow_id: int, at_once: bool) -> None:
    await store.request(lifecycle.pause_workflow, workflow_id, at_once)


async def cancel(store: Store, workflow_id: int, job: str | None = None) -> WorkflowView:
    """Cancel a workflow or one of its jobs, and return once what was running has stopped."""
    await request_cancel(store, workflow_id, job)
    if await is_stopping(store, workflow_id):
        settings = LiveSettings(store.home, or_defaults=True)  # A bad file stops no cancel.
        async with open_supervisor(store, settings, Duty.NOBODY):
            await until_stopped(store, workflow_id)
    return await store.read(workflows.get, workflow_id)


async def is_stopping(store: Store, workflow_id: int) -> bool:
    return await store.read(workflows.is_stopping, workflow_id)


async def until_stopped(store: Store, workflow_id: int) -> None:
    while await is_stopping(store, workflow_id):  # noqa: ASYNC110
        await trio.sleep(_POLL)


def _cancel(db: Transaction, workflow_id: int, job: str | None) -> None:
    workflows.get(db, workflow_id)
    found = None if job is None else jobs.find_surely(db, job, workflow_id)
    if found and found.job_status.is_final and found.status != "canceled":
        raise Conflict(f"Job {quoted(found.name)} has already ended as {found.status}.")
    lifecycle.cancel(db, workflow_id, found.id if found else None, time.time())
