"""Takes the lease when it is free, and runs the actors for as long as it is held."""

import os
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import trio

from config.loading import LiveSettings
from orchestrator.actors.adoption import enclosing_ticket
from orchestrator.actors.executor import Executor, Leave, Letter
from orchestrator.actors.health import HealthTracker
from orchestrator.actors.machine import this_machine
from orchestrator.actors.planner import Duty, Planner, Term
from orchestrator.actors.workers import allow_many_workers
from orchestrator.store import lease
from orchestrator.store.database import Store
from orchestrator.store.doorbell import open_doorbell
from orchestrator.store.rows import Transaction
from orchestrator.worker import processes
from protocol.errors import StoreUnavailable
from protocol.messages import Nudge, Report

_STANDBY_POLL = 0.1
_LEAVING_SECS = 5.0


@asynccontextmanager
async def open_supervisor(store: Store, settings: LiveSettings, duty: Duty) -> AsyncIterator[None]:
    """Supervise during the block, whenever no other process does."""
    async with trio.open_nursery() as nursery:
        nursery.start_soon(run_supervisor, store, settings, duty)
        yield
        nursery.cancel_scope.cancel()


async def run_supervisor(store: Store, settings: LiveSettings, duty: Duty) -> None:
    # Inside a job, its workers would be that job's descendants, and would be ended with it.
    while enclosing_ticket(store.home):  # noqa: ASYNC110
        await trio.sleep(1)
    allow_many_workers()
    while True:
        epoch = await _take_lease(store, settings)
        try:
            await _run_term(
                store, settings, Term(str(store.home.path), epoch, this_machine(), duty)
            )
        except* lease.LeaseLost:
            pass
        finally:
            with trio.CancelScope(shield=True), suppress(StoreUnavailable):
                await store.write(lease.release, epoch)


async def _take_lease(store: Store, settings: LiveSettings) -> int:
    def take(db: Transaction) -> int | None:
        seconds = settings.current().supervisor.lease_secs
        return lease.take(db, processes.own_identity(), time.time(), seconds)

    while True:
        with suppress(StoreUnavailable):
            if not (await store.read(lease.current)).is_held(time.time()):
                epoch = await store.write(take)
                if epoch is not None:
                    return epoch
        await trio.sleep(_STANDBY_POLL)


async def _run_term(store: Store, settings: LiveSettings, term: Term) -> None:
    to_planner, reports = trio.open_memory_channel[Report](1)
    tracker = HealthTracker(store, term.epoch, settings)
    executor = Executor(store.home, term.epoch, to_planner, tracker.inbox)
    planner = Planner(store, term, settings, tracker)
    actors = trio.CancelScope(shield=True)  # They are asked to leave, so that they can report.

    async def run_actors(term_scope: trio.CancelScope) -> None:
        try:
            with actors:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(planner.run, reports, executor.inbox)
                    nursery.start_soon(tracker.run, executor.inbox)
                    await executor.run()
                    nursery.cancel_scope.cancel()
        finally:
            term_scope.cancel()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(run_actors, nursery.cancel_scope)
        try:
            await _answer_doorbell(store, executor.inbox)
        finally:
            actors.deadline = trio.current_time() + _LEAVING_SECS
            with suppress(trio.WouldBlock):
                executor.inbox.send_nowait(Leave())


async def _answer_doorbell(store: Store, executor: trio.MemorySendChannel[Letter]) -> None:
    with open_doorbell(store.home) as doorbell:
        while True:
            await trio.lowlevel.wait_readable(doorbell)
            with suppress(BlockingIOError):
                os.read(doorbell, 65536)
            await executor.send(Nudge())
