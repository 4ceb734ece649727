"""Runs the long-running supervisor: the actors, and the services that only it provides."""

import time
from functools import partial

import trio

from config.loading import LiveSettings
from orchestrator.actors.allocator import run_allocator
from orchestrator.actors.planner.planner import Duty
from orchestrator.actors.restarting import keep_running
from orchestrator.actors.supervisor import run_supervisor
from orchestrator.operations.daemons.spawning import registered
from orchestrator.operations.daemons.staleness import wait_until_stale
from orchestrator.operations.schedules.scheduler import run_scheduler
from orchestrator.operations.service import upkeep
from orchestrator.operations.slurm.supplying import run_supply
from orchestrator.operations.workflows.stall_watch import watch_stalls
from orchestrator.store.db.database import Store
from orchestrator.store.service import lease
from orchestrator.store.service.daemons import Daemon
from orchestrator.worker import processes
from protocol.messages import WindowDue


async def serve(store: Store, settings: LiveSettings, slots: int | None) -> None:
    """Run a supervisor until canceled. Return only if another daemon has taken the lease.

    Raise InstallationReplaced or DatabaseUpgraded when this process has become out of date.
    """

    async def end_when_stale() -> None:
        raise await wait_until_stale(store)

    me = Daemon(processes.own_identity(), time.time(), slots, None)
    async with registered(store, "supervisor", me), trio.open_nursery() as nursery:
        nursery.start_soon(end_when_stale)
        nursery.start_soon(keep_running, "pruner", partial(upkeep.run_retention, store, settings))
        nursery.start_soon(keep_running, "allocator", partial(run_allocator, store, settings))
        nursery.start_soon(keep_running, "supply", partial(run_supply, store, settings))
        nursery.start_soon(keep_running, "stall watch", partial(watch_stalls, store, settings))
        scheduler, inbox = trio.open_memory_channel[WindowDue](1)
        nursery.start_soon(
            keep_running, "scheduler", partial(run_scheduler, store, settings, inbox)
        )
        while True:
            await run_supervisor(store, settings, Duty.ALL, slots, scheduler)
            # A command such as `orch wait` only stands in while this process is stalled.
            if (await store.read(lease.current)).is_service_at(time.time()):
                break
        nursery.cancel_scope.cancel()
