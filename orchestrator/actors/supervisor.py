"""Takes the lease when it is free, and runs the actors for as long as it is held."""

import os
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import trio

from orchestrator.actors.executor import Executor, Leave, Letter
from orchestrator.actors.machine import this_machine
from orchestrator.actors.planner import Term, run_planner
from orchestrator.actors.workers import allow_many_workers
from orchestrator.store import lease
from orchestrator.store.database import Store
from orchestrator.store.doorbell import open_doorbell
from orchestrator.worker import processes
from protocol.errors import StoreUnavailable
from protocol.messages import Nudge, Report

LEASE_SECS = 15.0
_STANDBY_POLL = 0.1
_LEAVING_SECS = 5.0


@asynccontextmanager
async def open_supervisor(store: Store) -> AsyncIterator[None]:
    """Supervise during the block, whenever no other process does."""
    async with trio.open_nursery() as nursery:
        nursery.start_soon(run_supervisor, store)
        yield
        nursery.cancel_scope.cancel()


async def run_supervisor(store: Store) -> None:
    allow_many_workers()
    while True:
        epoch = await _take_lease(store)
        try:
            await _run_term(store, Term(str(store.home.path), epoch, LEASE_SECS, this_machine()))
        except* lease.LeaseLost:
            pass
        finally:
            with trio.CancelScope(shield=True), suppress(StoreUnavailable):
                await store.write(lease.release, epoch)


async def _take_lease(store: Store) -> int:
    me = processes.own_identity()
    while True:
        with suppress(StoreUnavailable):
            if not (await store.read(lease.current)).is_held(time.time()):
                epoch = await store.write(lambda db: lease.take(db, me, time.time(), LEASE_SECS))
                if epoch is not None:
                    return epoch
        await trio.sleep(_STANDBY_POLL)


async def _run_term(store: Store, term: Term) -> None:
    to_planner, reports = trio.open_memory_channel[Report](1)
    executor = Executor(store.home, term.epoch, to_planner)
    actors = trio.CancelScope(shield=True)  # They are asked to leave, so that they can report.

    async def run_actors(term_scope: trio.CancelScope) -> None:
        try:
            with actors:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(run_planner, store, term, reports, executor.inbox)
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
