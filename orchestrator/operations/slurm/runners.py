"""Supports both ends of a runner's connection: the runner's offer and the server's session."""

import os
import re
import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager, suppress

import trio

from config.loading import LiveSettings
from orchestrator.actors.health import HealthTracker
from orchestrator.actors.machine import Machine, this_machine
from orchestrator.actors.planner.planner import Duty, Planner, Term
from orchestrator.slurm.commands import Slurm
from orchestrator.store.cluster import runners
from orchestrator.store.db.database import Store
from protocol.cluster import Offer, RunnerView
from protocol.errors import StoreUnavailable
from protocol.messages import Nudge, Orders, Report


async def list_runners(store: Store, with_gone: bool) -> list[RunnerView]:
    return await store.read(runners.every, with_gone)


@asynccontextmanager
async def open_session(
    store: Store, settings: LiveSettings, offer: Offer
) -> AsyncIterator[Callable[[Report], Awaitable[Orders]]]:
    """Run a planner for one connected runner, and yield a function that answers its reports.

    The planner's rounds touch only that runner's attempts.
    """
    session = await store.write(runners.connect, offer, time.time())
    machine = Machine(offer.cpus, offer.memory, offer.gpus, offer.slots, offer.nodes)
    term = Term(str(store.home.path), session, machine, Duty.ALL, offer)
    to_planner, reports = trio.open_memory_channel[Report](1)
    to_runner, orders = trio.open_memory_channel[Orders](1)
    nobody = trio.open_memory_channel[Nudge](0)[0]  # Unread: the supervisor sends notifications.
    planner = Planner(store, term, settings, HealthTracker(store, session, settings), nobody)

    async def answer(report: Report) -> Orders:
        await to_planner.send(report)
        return await orders.receive()

    try:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(planner.run, reports, to_runner)
            yield answer
            nursery.cancel_scope.cancel()
    finally:
        with trio.CancelScope(shield=True), suppress(StoreUnavailable):
            await store.write(runners.disconnect, offer.id, session)


def own_offer(
    workflow_id: int | None, slots: int | None, allocation: str | None, is_one_node: bool
) -> Offer:
    """Describe this runner's resources: what Slurm granted, or else the whole machine."""
    machine, host = this_machine(), re.sub(r"[^\w.-]", "-", os.uname().nodename)
    cpus = _number("SLURM_CPUS_ON_NODE") or machine.cpus
    megabytes = _number("SLURM_MEM_PER_NODE") or _number("SLURM_MEM_PER_CPU") * cpus
    nodes = 1 if is_one_node else _number("SLURM_JOB_NUM_NODES") or 1
    memory = megabytes << 20 or machine.memory
    runner_id = f"{host}-{secrets.token_hex(4)}"
    return Offer(runner_id, host, cpus, memory, machine.gpus, nodes, slots, workflow_id, allocation)


async def seconds_left() -> float | None:
    """Return the seconds left in this Slurm allocation, or None if there is no known limit."""
    if ends_at := _number("SLURM_JOB_END_TIME"):
        return max(1, ends_at - time.time())
    job_id = os.environ.get("SLURM_JOB_ID")
    return await Slurm(os.environ, 30).seconds_left(job_id) if job_id else None


def slurm_variables() -> Mapping[str, str]:
    """Return the SLURM_* environment variables, which jobs need in order to use `srun`."""
    return {name: value for name, value in os.environ.items() if name.startswith("SLURM_")}


def _number(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0
