"""Staying with a workflow until it settles, and stopping it."""

import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from config.loading import LiveSettings
from orchestrator.actors.planner import Duty
from orchestrator.actors.supervisor import open_supervisor
from orchestrator.store import events, jobs, steering, workflows
from orchestrator.store.database import Store
from orchestrator.store.rows import Transaction
from protocol.errors import Conflict, quoted
from protocol.status import WorkflowState
from protocol.views import Event, WorkflowView

Watcher = Callable[[WorkflowView, list[Event]], Awaitable[None]]

_POLL = 0.05
_QUICKEST_POLL = 0.005


async def follow(
    store: Store, settings: LiveSettings, workflow_id: int, after: int, watcher: Watcher
) -> WorkflowView:
    """Pass on its progress until it settles. Supervise meanwhile, if nobody else does."""
    async with open_supervisor(store, settings, Duty.ATTENDED):
        return (await relay(store, workflow_id, after, watcher))[0]


async def relay(
    store: Store, workflow_id: int, after: int, watcher: Watcher
) -> tuple[WorkflowView, int]:
    """Return the settled workflow, and the last event that was passed on."""
    began = trio.current_time()
    while True:
        workflow, news, after = await store.read(_news, workflow_id, after)
        await watcher(workflow, news)
        if len(news) < events.PAGE:
            if workflow.settled:
                return workflow, after
            so_far = trio.current_time() - began  # A short run is not made much longer.
            await trio.sleep(min(_QUICKEST_POLL + so_far / 10, _POLL))


async def finish(store: Store, settings: LiveSettings, workflow_ids: list[int]) -> None:
    """Like `follow`, for several workflows and in silence."""
    waiting = [one for one in workflow_ids if not (await store.read(workflows.get, one)).settled]
    if waiting:
        async with open_supervisor(store, settings, Duty.ATTENDED):
            for workflow_id in waiting:
                while not (await store.read(workflows.get, workflow_id)).settled:  # noqa: ASYNC110
                    await trio.sleep(_POLL / 2)


async def request_cancel(store: Store, workflow_id: int, job: str | None = None) -> None:
    await store.request(_cancel, workflow_id, job)


async def cancel_if_going(store: Store, workflow_id: int, job_id: int) -> None:
    with suppress(Conflict):
        await request_cancel(store, workflow_id, f"id:{job_id}")


async def is_paused(store: Store, workflow_id: int) -> bool:
    return (await store.read(workflows.get, workflow_id)).state is WorkflowState.PAUSED


async def interrupt(store: Store, workflow_id: int, at_once: bool) -> None:
    await store.request(steering.interrupt, workflow_id, at_once)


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


def _news(db: Transaction, workflow_id: int, after: int) -> tuple[WorkflowView, list[Event], int]:
    news = events.progress(db, after, workflow_id)
    seen = news[-1].id if len(news) == events.PAGE else events.latest_id(db)
    return workflows.get(db, workflow_id), news, seen


def _cancel(db: Transaction, workflow_id: int, job: str | None) -> None:
    workflows.get(db, workflow_id)
    found = None if job is None else jobs.find_surely(db, job, workflow_id)
    if found and found.job_status.is_final and found.status != "canceled":
        raise Conflict(f"Job {quoted(found.name)} has already ended as {found.status}.")
    steering.cancel(db, workflow_id, found.id if found else None, time.time())
