"""Follows a workflow until it settles, and supervises it if no other process does."""

import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from functools import partial

import trio
from msgspec import structs

from config.loading import LiveSettings
from orchestrator.actors.notifier import is_caught_up
from orchestrator.actors.planner.planner import Duty
from orchestrator.actors.restarting import keep_running
from orchestrator.actors.supervisor import open_supervisor
from orchestrator.operations.daemons.supervisor import keep_one_running
from orchestrator.operations.workflows import estimating, viewing
from orchestrator.operations.workflows.stall_watch import watch_stalls
from orchestrator.store.cluster import allocations
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.queries import events, workflows
from orchestrator.store.service import lease
from protocol.errors import NotFound, WorkFailed
from protocol.status import WorkflowState
from protocol.views import Event, WorkflowView

Watcher = Callable[[WorkflowView, list[Event]], Awaitable[None]]

_POLL = 0.05
_QUICKEST_POLL = 0.005
_BUSY_POLL = 0.15  # After many events, since each poll takes CPU time from the jobs.
_MANY_EVENTS = 20
_STALL_POLL = 1.0
_SHARE_FOR_ESTIMATES = 0.005  # Of this process's time, which may also be dispatching the jobs.
_NOTIFYING_SECS = 5.0


@asynccontextmanager
async def attending(store: Store, settings: LiveSettings) -> AsyncIterator[None]:
    """Supervise attended workflows during the block, if no other process does, and notify."""
    async with open_supervisor(store, settings, Duty.ATTENDED), trio.open_nursery() as nursery:
        nursery.start_soon(keep_running, "stall watch", partial(watch_stalls, store, settings))
        yield
        await _wait_until_notified(store, settings)
        nursery.cancel_scope.cancel()


async def notify(store: Store) -> None:
    """Send the notifications of a change that this process made, if no supervisor will."""
    settings = LiveSettings(store.home, or_defaults=True)
    if settings.current().notifications and not await store.read(_is_notified):
        async with open_supervisor(store, settings, Duty.NOBODY):
            await _wait_until_notified(store, settings)


async def _wait_until_notified(store: Store, settings: LiveSettings) -> None:
    """Wait for a planning round, which a workflow that settles as it starts has not had."""
    with trio.move_on_after(_NOTIFYING_SECS):
        while settings.current().notifications and not await store.read(_is_notified):  # noqa: ASYNC110
            await trio.sleep(_POLL)


def _is_notified(db: Transaction) -> bool:
    return lease.current(db).is_service_at(time.time()) or is_caught_up(db)


async def follow(
    store: Store, settings: LiveSettings, workflow_id: int, after: int, watcher: Watcher
) -> WorkflowView:
    """Send progress to `watcher` until the workflow settles, supervising it if necessary."""
    async with attending(store, settings), trio.open_nursery() as nursery:
        # Only a background supervisor asks Slurm for nodes, and keeps a server up for them.
        if await store.read(allocations.are_automatic, workflow_id):
            nursery.start_soon(keep_one_running, store)
        workflow = (await relay(store, workflow_id, after, watcher))[0]
        nursery.cancel_scope.cancel()
    return workflow


async def relay(
    store: Store, workflow_id: int, after: int, watcher: Watcher
) -> tuple[WorkflowView, int]:
    """Send progress to `watcher`. Return the settled workflow and the event id to resume from."""
    began = trio.current_time()
    outlook = _Outlook(store, workflow_id)
    while True:
        lull = store.next_lull
        with unless_deleted(workflow_id):
            workflow, news, after = await store.read(_news, workflow_id, after)
            workflow = await outlook.added_to(workflow)
        await watcher(workflow, news)
        if len(news) < events.PAGE:
            if workflow.settled:
                return workflow, after
            so_far = trio.current_time() - began  # Poll fast at first, so short runs end promptly.
            pause = _BUSY_POLL if len(news) > _MANY_EVENTS else _POLL
            with trio.move_on_after(min(_QUICKEST_POLL + so_far / 10, pause)):
                await lull.wait()


@contextmanager
def unless_deleted(workflow_id: int) -> Iterator[None]:
    """Raise WorkFailed if the block finds that the workflow being followed has been deleted."""
    try:
        yield
    except NotFound:
        raise WorkFailed(f"Workflow {workflow_id} has been deleted.") from None


class _Outlook:
    """Keeps a workflow's stall and its time left, which cost too much to read at every poll."""

    def __init__(self, store: Store, workflow_id: int) -> None:
        self._store = store
        self._id = workflow_id
        self._stalled: str | None = None
        self._ends_at: float | None = None
        self._check_at = self._estimate_at = trio.current_time() + _STALL_POLL

    async def added_to(self, workflow: WorkflowView) -> WorkflowView:
        if trio.current_time() >= self._check_at:
            self._stalled = (await viewing.with_stall(self._store, self._id)).stalled
            self._check_at = trio.current_time() + _STALL_POLL
        workflow = structs.replace(workflow, stalled=self._stalled)
        if (now := trio.current_time()) >= self._estimate_at:
            left = await self._store.read(estimating.time_left, workflow, time.time())
            self._ends_at = None if left is None else now + left
            cost = trio.current_time() - now
            self._estimate_at = now + max(_STALL_POLL, cost / _SHARE_FOR_ESTIMATES)
        if self._ends_at is None or self._ends_at < now or self._stalled:
            return workflow
        return structs.replace(workflow, time_left_secs=self._ends_at - now)


async def finish(store: Store, settings: LiveSettings, workflow_ids: list[int]) -> None:
    """Wait until the workflows settle, like `follow` but without reporting progress."""
    waiting = [one for one in workflow_ids if not (await store.read(workflows.get, one)).settled]
    if waiting:
        async with open_supervisor(store, settings, Duty.ATTENDED):
            for workflow_id in waiting:
                while not (await store.read(workflows.get, workflow_id)).settled:  # noqa: ASYNC110
                    await trio.sleep(_POLL / 2)


async def is_paused(store: Store, workflow_id: int) -> bool:
    return (await store.read(workflows.get, workflow_id)).state is WorkflowState.PAUSED


def _news(db: Transaction, workflow_id: int, after: int) -> tuple[WorkflowView, list[Event], int]:
    news = events.progress(db, after, workflow_id)
    seen = news[-1].id if len(news) == events.PAGE else events.latest_id(db)
    return workflows.get(db, workflow_id), news, seen
