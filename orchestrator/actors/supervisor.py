"""Takes the lease when it is free, and runs the actors for as long as it is held."""

import logging
import os
import signal
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from importlib import import_module

import trio
from msgspec import structs

from config.loading import LiveSettings
from orchestrator.actors import journals
from orchestrator.actors.executor.adoption import enclosing_attempt
from orchestrator.actors.executor.booting import allow_many_workers
from orchestrator.actors.executor.executor import Executor, Message
from orchestrator.actors.health import HealthTracker
from orchestrator.actors.machine import this_machine
from orchestrator.actors.notifier import Notifier
from orchestrator.actors.planner.caching import run_cache
from orchestrator.actors.planner.planner import Duty, Planner, Term
from orchestrator.actors.restarting import keep_running
from orchestrator.store.db.database import Store
from orchestrator.store.db.doorbell import open_bell
from orchestrator.store.db.rows import Transaction
from orchestrator.store.queries import attempts
from orchestrator.store.service import lease
from orchestrator.store.service.lease import Lease
from orchestrator.worker import processes
from protocol.errors import StoreUnavailable
from protocol.messages import Leave, Nudge, Report, WindowDue

log = logging.getLogger(__name__)

_STANDBY_POLL = 0.1
_LEAVING_SECS = 5.0
_BRIEF_RUN_SECS = 1.0
# The actors import these only when they need them, to keep a brief run quick.
_DEFERRED = ("tenacity", "tomllib", "orchestrator.actors.notices", "orchestrator.spec.additions")


@asynccontextmanager
async def open_supervisor(store: Store, settings: LiveSettings, duty: Duty) -> AsyncIterator[None]:
    """Supervise during the block, whenever no other process does."""

    async def stand_in() -> None:
        # Never supervise from inside a job: the workers would be its descendants, and die with it.
        while enclosing_attempt(store.home):  # noqa: ASYNC110
            await trio.sleep(1)
        while True:
            await run_supervisor(store, settings, duty)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(stand_in)
        yield
        nursery.cancel_scope.cancel()


async def run_supervisor(
    store: Store,
    settings: LiveSettings,
    duty: Duty,
    slots: int | None = None,
    scheduler: trio.MemorySendChannel[WindowDue] | None = None,
) -> None:
    """Wait for the lease, and supervise until canceled or until another process takes it."""
    allow_many_workers()
    epoch = await _take_lease(store, settings, is_service=duty is Duty.ALL)
    log.info("Took the lease", extra={"epoch": epoch})
    machine = structs.replace(this_machine(), slots=slots)
    try:
        await _run_term(
            store, settings, Term(str(store.home.path), epoch, machine, duty), scheduler
        )
    except* lease.LeaseLost:
        log.info("Another supervisor has taken over", extra={"epoch": epoch})
    finally:
        with trio.CancelScope(shield=True), suppress(StoreUnavailable):
            await store.write(lease.release, epoch)


async def _take_lease(store: Store, settings: LiveSettings, is_service: bool) -> int:
    def take(db: Transaction) -> int | None:
        seconds = settings.current().supervisor.lease_secs
        return lease.take(
            db,
            processes.own_identity(),
            time.time(),
            seconds,
            is_service,
            os.path.realpath(store.home.settings_file),
        )

    while True:
        with suppress(StoreUnavailable):
            seen = await store.read(lease.current)
            if seen.is_free_for(is_service, time.time()) and not await _is_jammed(store, seen):
                if (epoch := await store.write(take)) is not None:
                    return epoch
            elif seen.holder:
                await _outwait(seen)
        await trio.sleep(_STANDBY_POLL)


async def _outwait(seen: Lease) -> None:
    """Wait briefly for the lease to lapse. Polling its holder is cheaper than a query."""
    with trio.move_on_after(0.5):
        while seen.is_held(time.time()):  # noqa: ASYNC110
            await trio.sleep(_STANDBY_POLL)


async def _is_jammed(store: Store, seen: Lease) -> bool:
    """Return whether the lease holder has the database's write lock, and kill it if it hangs.

    A process that hangs inside a transaction would block every other writer.
    """
    holder = seen.holder
    if not holder or not processes.holds_lock(holder, *store.write_lock):
        return False
    before = processes.cpu_ticks(holder)
    await trio.sleep(0 if seen.is_held(time.time()) else 1)
    is_hung = processes.cpu_ticks(holder) == before and await store.read(lease.current) == seen
    if (
        is_hung
        and not seen.is_held(time.time())
        and processes.holds_lock(holder, *store.write_lock)
    ):
        log.warning(
            "Killing supervisor %d, which hangs with the database locked", processes.pid_of(holder)
        )
        processes.send_signal(holder, signal.SIGKILL)
    return True


async def _run_term(
    store: Store,
    settings: LiveSettings,
    term: Term,
    scheduler: trio.MemorySendChannel[WindowDue] | None,
) -> None:
    to_planner, reports = trio.open_memory_channel[Report](4)
    tracker = HealthTracker(store, term.epoch, settings)
    notifier = Notifier(store, settings)
    executor = Executor(store.home, term.epoch, to_planner, tracker.inbox, await _claims(store))
    to_cache, lookups = trio.open_memory_channel[Nudge](1)
    planner = Planner(store, term, settings, tracker, notifier.inbox, scheduler, to_cache)
    actors = trio.CancelScope(shield=True)  # They get `Leave`, so they can send a last report.

    def wake() -> None:
        with suppress(trio.WouldBlock):
            executor.inbox.send_nowait(Nudge())

    async def run_actors(term_scope: trio.CancelScope) -> None:
        with actors:
            async with trio.open_nursery() as last, trio.open_nursery() as first:
                last.start_soon(keep_running, "notifier", notifier.run)
                first.start_soon(
                    keep_running, "planner", partial(planner.run, reports, executor.inbox)
                )
                first.start_soon(
                    keep_running, "health tracker", partial(tracker.run, executor.inbox)
                )
                first.start_soon(keep_running, "cache", partial(run_cache, store, lookups, wake))
                first.start_soon(
                    keep_running, "journal reader", partial(journals.run_reader, store, settings)
                )
                await keep_running("executor", executor.run)
                await notifier.inbox.send(Leave())
                first.cancel_scope.cancel()
        term_scope.cancel()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(run_actors, nursery.cancel_scope)
        nursery.start_soon(_load_deferred, 0 if term.duty is Duty.ALL else _BRIEF_RUN_SECS)
        try:
            await _answer_doorbell(store, executor.inbox)
        finally:
            actors.deadline = trio.current_time() + _LEAVING_SECS
            with suppress(trio.WouldBlock):
                executor.inbox.send_nowait(Leave())


async def _load_deferred(after_secs: float) -> None:
    """Import what a failure will need, in case the installation is replaced or removed by then."""
    await trio.sleep(after_secs)
    for name in _DEFERRED:
        with suppress(ImportError):
            import_module(name)


async def _claims(store: Store) -> dict[int, float]:
    """Return when each of this machine's open attempts began. A reboot has its own rules."""
    while True:
        with suppress(StoreUnavailable):
            held = (await store.read(attempts.held_by, None)).items()
            return {key: a.started_at or a.claimed_at for key, a in held if not a.saw_reboot}
        await trio.sleep(_STANDBY_POLL)


async def _answer_doorbell(store: Store, executor: trio.MemorySendChannel[Message]) -> None:
    with open_bell(store.home.doorbell) as bell:
        while True:
            await bell.wait()
            await executor.send(Nudge())
