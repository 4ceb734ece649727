"""Staying with a workflow until it settles, and stopping it."""

import time
from collections.abc import Awaitable, Callable

import trio

from orchestrator.actors.supervisor import open_supervisor
from orchestrator.store import events, jobs, steering, workflows
from orchestrator.store.database import Store
from orchestrator.store.rows import Transaction
from protocol.errors import Conflict, quoted
from protocol.views import Event, WorkflowView

Watcher = Callable[[WorkflowView, list[Event]], Awaitable[None]]

_POLL = 0.05


async def follow(store: Store, workflow_id: int, after: int, watcher: Watcher) -> WorkflowView:
    """Pass on the workflow's events until it settles. Supervise meanwhile, if nobody else does."""
    async with open_supervisor(store):
        while True:
            workflow, news = await store.read(_news, workflow_id, after)
            await watcher(workflow, news)
            after = news[-1].id if news else after
            if len(news) < events.PAGE:
                if workflow.settled:
                    return workflow
                await trio.sleep(_POLL)


async def interrupt(store: Store, workflow_id: int, at_once: bool) -> None:
    await store.request(steering.interrupt, workflow_id, at_once)


async def cancel(store: Store, workflow_id: int, job: str | None = None) -> WorkflowView:
    """Cancel a workflow or one of its jobs, and return once what was running has stopped."""
    await store.request(_cancel, workflow_id, job)
    if await store.read(workflows.is_stopping, workflow_id):
        async with open_supervisor(store):
            while await store.read(workflows.is_stopping, workflow_id):  # noqa: ASYNC110
                await trio.sleep(_POLL)
    return await store.read(workflows.get, workflow_id)


def _news(db: Transaction, workflow_id: int, after: int) -> tuple[WorkflowView, list[Event]]:
    return workflows.get(db, workflow_id), events.after(db, after, workflow_id)


def _cancel(db: Transaction, workflow_id: int, job: str | None) -> None:
    workflows.get(db, workflow_id)
    found = None if job is None else jobs.find(db, job, workflow_id)
    if found and found.job_status.is_final and found.status != "canceled":
        raise Conflict(f"Job {quoted(found.name)} has already ended as {found.status}.")
    steering.cancel(db, workflow_id, found.id if found else None, time.time())
