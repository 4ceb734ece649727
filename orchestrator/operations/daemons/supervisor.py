"""Starts, finds and stops the background supervisor."""

import logging
import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Literal, TypeVar

import trio

from config.loading import LiveSettings, load_settings
from orchestrator import __version__
from orchestrator.actors.planner.planner import Duty
from orchestrator.actors.supervisor import open_supervisor
from orchestrator.operations.daemons.spawning import detach, end, sole_starter
from orchestrator.store import lifecycle
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.queries import attempts
from orchestrator.store.service import daemons, lease
from orchestrator.worker import processes
from protocol.errors import Conflict, OrchError
from protocol.views import SupervisorView

log = logging.getLogger(__name__)

T = TypeVar("T")
_POLL = 0.05
_WATCH_SECS = 0.5
_CHECKS_PER_QUERY = 6


async def status(store: Store) -> SupervisorView:
    return await store.read(_status)


async def start(
    store: Store, slots: int | None = None, log_format: str | None = None
) -> SupervisorView:
    """Start a detached supervisor, unless one is running."""
    found = await status(store)
    if found.running and found.stopped_on_request:  # It is draining, and will need a successor.
        await store.write(lease.note_stopped, False)
    if not found.running:
        async with sole_starter(store, "supervisor"):
            if not (await status(store)).running:
                await _start(store, slots, log_format)
        found = await status(store)
    if slots and found.running and slots != found.slots:
        raise Conflict(
            f"A supervisor is running already (pid {found.pid}), and not with -j {slots}. "
            "Run `orch supervisor stop` first: that disturbs no job."
        )
    return found


async def ensure_supervisor(store: Store) -> None:
    """Start a supervisor if none is running, and log any error instead of raising it.

    The caller's work is already stored, so it must not be told that its request failed.
    """
    try:
        await start(store)
    except OrchError as error:
        log.error("The work is stored, but a supervisor cannot be started: %s", error)


async def request(store: Store, change: Callable[[Transaction], T], in_background: bool) -> T:
    """Commit a change that creates work. With `in_background`, ensure a supervisor runs it."""
    result = await store.request(change)
    if in_background:
        await ensure_supervisor(store)
    return result


async def keep_one_running(store: Store) -> None:
    """Start a supervisor whenever the last has died, unless it was stopped on request."""
    while True:
        try:
            found = await status(store)
            if not (found.running or found.stopped_on_request):
                log.warning("No supervisor is running, so one is being started")
                found = await start(store)
        except OrchError as error:
            log.error("Cannot start a supervisor: %s", error)
            await trio.sleep(5)
            continue
        process = processes.identify(found.pid) if found.pid else None
        for _ in range(_CHECKS_PER_QUERY):  # Checking the process is far cheaper than a query.
            await trio.sleep(_WATCH_SECS)
            if not (process and processes.is_alive(process)):
                break


async def stop(store: Store, jobs: Literal["leave", "drain", "kill"]) -> SupervisorView:
    """Stop all supervisors. `jobs` says whether to leave, wait for or kill the running jobs."""
    await store.urgent_request(lease.note_stopped, True)
    if jobs != "leave":
        await store.urgent_request(lease.drain, processes.own_identity())
        settings = LiveSettings(store.home, or_defaults=True)
        async with open_supervisor(store, settings, Duty.NOBODY):
            if jobs == "kill":
                await store.urgent_request(lifecycle.interrupt_attempts, None, False)
            while await store.read(attempts.held_by, None):  # noqa: ASYNC110
                await trio.sleep(_POLL)
    async with sole_starter(store, "supervisor"):
        holder = (await store.read(lease.current)).holder
        living = await store.read(daemons.living, "supervisor")
        for daemon in sorted(living, key=lambda one: one.process == holder):  # Standbys first.
            await end(daemon)
    return await status(store)


async def _start(store: Store, slots: int | None, log_format: str | None) -> None:
    load_settings(store.home)  # Report bad settings to the caller, not in the daemon's log.
    last = await store.read(lease.current)
    slots = slots or (None if last.is_stopped else last.slots)
    options = {"jobs": slots, "log_format": log_format}
    daemon = await detach(store, "supervisor", ["supervisor", "run"], options, "/")
    with trio.move_on_after(5):
        while not (await store.read(lease.current)).is_service_at(time.time()):
            if not processes.is_alive(daemon.process):
                return
            await trio.sleep(_POLL / 2)


def _status(db: Transaction) -> SupervisorView:
    held, now = lease.current(db), time.time()
    is_held = held.is_held(now)
    # A supervisor that has let its lease expire is hung, and does not count as running.
    healthy = [d for d in daemons.living(db, "supervisor") if is_held or d.process != held.holder]
    healthy.sort(key=lambda daemon: daemon.process != held.holder)
    first = healthy[0] if healthy else None
    return SupervisorView(
        running=first is not None,
        pid=first.pid if first else None,
        started_at=datetime.fromtimestamp(first.started_at, UTC) if first else None,
        slots=first.slots if first else None,
        standby_pids=[daemon.pid for daemon in healthy[1:]],
        epoch=held.epoch,
        lease_pid=processes.pid_of(held.holder) if held.holder and is_held else None,
        running_jobs=len(attempts.open_attempts(db)),
        stopped_on_request=held.is_stopped,
        version=first.version if first else None,
        client_version=__version__,
    )
