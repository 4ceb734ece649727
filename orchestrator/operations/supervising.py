"""The long-running supervisor: being one, and starting, finding and stopping one."""

import logging
import time
from datetime import UTC, datetime
from functools import partial
from typing import Literal

import trio

from config.loading import LiveSettings, load_settings
from config.settings import Settings
from orchestrator.actors.allocator import run_allocator
from orchestrator.actors.planner import Duty
from orchestrator.actors.restarting import keep_running
from orchestrator.actors.supervisor import open_supervisor, run_supervisor
from orchestrator.operations import following, starting, upkeep
from orchestrator.operations.daemons import detach, end, registered, sole_starter
from orchestrator.operations.firing import run_scheduler
from orchestrator.operations.starting import RunOptions, Submission
from orchestrator.store import attempts, daemons, lease, steering, workflows
from orchestrator.store.daemons import Daemon
from orchestrator.store.database import Store
from orchestrator.store.rows import Transaction
from orchestrator.worker import processes
from protocol.errors import Conflict, InvalidInput, OrchError
from protocol.messages import WindowDue
from protocol.recovery import Recovery
from protocol.views import SupervisorView, WorkflowView

log = logging.getLogger(__name__)

_POLL = 0.05
_WATCH_SECS = 0.5
_LOOKS = 6
_LONGEST_KEY = 500


async def serve(store: Store, settings: LiveSettings, slots: int | None) -> None:
    """Be a supervisor until canceled. Return only if another has taken the lease away."""
    me = Daemon(processes.own_identity(), time.time(), slots, None)
    async with registered(store, "supervisor", me), trio.open_nursery() as nursery:
        nursery.start_soon(keep_running, "pruner", partial(upkeep.run_retention, store, settings))
        nursery.start_soon(keep_running, "allocator", partial(run_allocator, store, settings))
        scheduler, inbox = trio.open_memory_channel[WindowDue](1)
        nursery.start_soon(
            keep_running, "scheduler", partial(run_scheduler, store, settings, inbox)
        )
        await run_supervisor(store, settings, Duty.ALL, slots, scheduler)
        nursery.cancel_scope.cancel()


async def status(store: Store) -> SupervisorView:
    return await store.read(_status)


async def ensure(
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


async def summon(store: Store) -> None:
    """For work that is already stored, whose caller must not be told that it failed."""
    try:
        await ensure(store)
    except OrchError as error:
        log.error("The work is stored, but a supervisor cannot be started: %s", error)


async def submit(
    store: Store,
    settings: Settings,
    workflow: Submission | int,
    options: RunOptions,
    key: str | None,
    starts: bool = True,
) -> WorkflowView:
    """Hand it to a long-running supervisor. A key that was used before gives that workflow."""
    if key is not None and not 0 < len(key) <= _LONGEST_KEY:
        raise InvalidInput(f"A key has 1 to {_LONGEST_KEY} characters. Use another.")

    def once(db: Transaction) -> WorkflowView:
        if key and (earlier := workflows.with_key(db, key)):
            return workflows.get(db, earlier)
        workflow_id = starting.stored(db, workflow)
        if key:
            workflows.remember_key(db, key, workflow_id)
        if starts:
            starting.start_in(db, settings, workflow_id, options)
        return workflows.get(db, workflow_id)

    submitted = await store.request(once)
    if starts:
        await summon(store)
    return submitted


async def hand_over(store: Store, recovery: Recovery) -> bool:
    """Return whether there is work for a supervisor."""
    if recovery.dry_run or (await store.read(workflows.get, recovery.workflow_id)).settled:
        return False
    await summon(store)
    return True


async def cancel_soon(store: Store, workflow_id: int, job: str | None) -> None:
    """Cancel, for a door that hosts no supervisor and cannot wait long."""
    await following.request_cancel(store, workflow_id, job)
    has_nodes = (await store.read(workflows.get, workflow_id)).on_slurm  # To be given back.
    if has_nodes or await following.is_stopping(store, workflow_id):
        await summon(store)
        with trio.move_on_after(2):  # Most jobs stop at once, and then the answer can say so.
            await following.until_stopped(store, workflow_id)


async def keep_one_running(store: Store) -> None:
    """Start a supervisor whenever the last has died, unless it was stopped on request."""
    while True:
        try:
            found = await status(store)
            if not (found.running or found.stopped_on_request):
                log.warning("No supervisor is running, so one is being started")
                found = await ensure(store)
        except OrchError as error:
            log.error("Cannot start a supervisor: %s", error)
            await trio.sleep(5)
            continue
        process = processes.identify(found.pid) if found.pid else None
        for _ in range(_LOOKS):  # A look at its process costs far less than one at the database.
            await trio.sleep(_WATCH_SECS)
            if not (process and processes.is_alive(process)):
                break


async def stop(store: Store, jobs: Literal["leave", "drain", "kill"]) -> SupervisorView:
    await store.write(lease.note_stopped, True)
    if jobs != "leave":
        await store.request(lease.drain, processes.own_identity())
        settings = LiveSettings(store.home, or_defaults=True)
        async with open_supervisor(store, settings, Duty.NOBODY):
            if jobs == "kill":
                await store.request(steering.interrupt_attempts, None, False)
            while await store.read(attempts.held_by, None):  # noqa: ASYNC110
                await trio.sleep(_POLL)
    async with sole_starter(store, "supervisor"):
        holder = (await store.read(lease.current)).holder
        living = await store.read(daemons.living, "supervisor")
        for daemon in sorted(living, key=lambda one: one.process == holder):  # Standbys first.
            await end(daemon)
    return await status(store)


async def _start(store: Store, slots: int | None, log_format: str | None) -> None:
    load_settings(store.home)  # Its errors are best told here.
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
    # One that has let its lease run out is hung, and does not count.
    able = [d for d in daemons.living(db, "supervisor") if is_held or d.process != held.holder]
    able.sort(key=lambda daemon: daemon.process != held.holder)
    first = able[0] if able else None
    return SupervisorView(
        running=first is not None,
        pid=first.pid if first else None,
        started_at=datetime.fromtimestamp(first.started_at, UTC) if first else None,
        slots=first.slots if first else None,
        standby_pids=[daemon.pid for daemon in able[1:]],
        epoch=held.epoch,
        lease_pid=processes.pid_of(held.holder) if held.holder and is_held else None,
        running_jobs=len(attempts.open_attempts(db)),
        stopped_on_request=held.is_stopped,
    )
