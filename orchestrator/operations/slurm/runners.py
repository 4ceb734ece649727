"""Supports both ends of a runner's connection: the runner's offer and the server's session."""

import logging
import os
import re
import secrets
import shutil
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from functools import partial

import trio
from msgspec import structs

import resilience
from config import gpus
from config.loading import LiveSettings
from orchestrator.actors.health import HealthTracker
from orchestrator.actors.machine import Machine, this_machine
from orchestrator.actors.planner.planner import Duty, Planner, Term
from orchestrator.slurm.commands import SlurmFailed
from orchestrator.slurm.inside import NodeFacts, OwnAllocation
from orchestrator.store.cluster import holdings, runners
from orchestrator.store.db.database import Store
from protocol.cluster import Offer, RunnerView
from protocol.errors import StoreUnavailable
from protocol.messages import Nudge, Orders, Report
from resilience import FOREVER, Policy, RetryPolicy, RetryRule

log = logging.getLogger(__name__)

# A busy controller often fails to answer, above all when many allocations start at once.
_STARTUP_POLICY = Policy(
    retries=(RetryRule(RetryPolicy(FOREVER, 1_000, 15_000)),),
    failures=(SlurmFailed,),
    patience_secs=120,
)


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
    no_notifier = trio.open_memory_channel[Nudge](0)[0]  # The supervisor sends notifications.
    planner = Planner(store, term, settings, HealthTracker(store, session, settings), no_notifier)

    async def answer(report: Report) -> Orders:
        await to_planner.send(report)
        given = await orders.receive()
        if offer.allocation and not (report.running or report.ended or given.launches):
            with suppress(StoreUnavailable):
                is_busy = await store.read(holdings.is_busy, offer.allocation)
                return structs.replace(given, is_allocation_busy=is_busy)
        return given

    try:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(planner.run, reports, to_runner)
            yield answer
            nursery.cancel_scope.cancel()
    finally:
        with trio.CancelScope(shield=True), suppress(StoreUnavailable):
            await store.write(runners.disconnect, offer.id, session)


def own_offer(
    workflow_id: int | None,
    slots: int | None,
    allocation: str | None,
    is_one_node: bool,
    labels: tuple[str, ...] = (),
    facts: NodeFacts | None = None,
) -> Offer:
    """Describe this runner's resources: what Slurm granted, or else the whole machine."""
    machine, host = this_machine(), re.sub(r"[^\w.-]", "-", os.uname().nodename)
    cpus = _number("SLURM_CPUS_ON_NODE") or machine.cpus
    megabytes = _number("SLURM_MEM_PER_NODE") or _number("SLURM_MEM_PER_CPU") * cpus
    nodes = 1 if is_one_node else _number("SLURM_JOB_NUM_NODES") or 1
    memory = (megabytes or (facts.megabytes if facts else 0)) << 20 or machine.memory
    devices = _granted_gpus(machine, facts or NodeFacts()) if own_allocation() else machine.gpus
    runner_id = f"{host}-{secrets.token_hex(4)}"
    return Offer(
        runner_id, host, cpus, memory, devices, nodes, slots, workflow_id, allocation, labels
    )


def _granted_gpus(machine: Machine, facts: NodeFacts) -> tuple[str, ...]:
    """Return the GPUs that Slurm gave this node's part of the allocation.

    Slurm sets only some of the variables that name GPUs, and none if it gave none. The others may
    be left over from the submitter's shell.
    """
    granted = os.environ.get("SLURM_STEP_GPUS") or os.environ.get("SLURM_JOB_GPUS", "")
    if not (count := _number("SLURM_GPUS_ON_NODE") or len(gpus.listed(granted))):
        return () if facts.has_managed_gpus else gpus.installed()
    named = [machine.gpus, *(gpus.listed(os.environ.get(name, "")) for name in gpus.VARIABLES)]
    return next((one for one in named if len(one) == count), tuple(map(str, range(count))))


def own_allocation() -> OwnAllocation | None:
    """Return the Slurm allocation that this process runs in, if there is one."""
    return OwnAllocation(os.environ) if os.environ.get("SLURM_JOB_ID") else None


async def node_facts() -> NodeFacts | None:
    """Return what Slurm knows of this node, or None outside an allocation or with no answer."""
    if allocation := own_allocation():
        try:
            return await allocation.node_facts()
        except SlurmFailed as error:
            log.warning("Going by what this node shows of itself. %s", error)
    return None


async def seconds_left() -> float | None:
    """Return the seconds left in this Slurm allocation, or None if there is no known limit."""
    if ends_at := _number("SLURM_JOB_END_TIME"):
        return max(1, ends_at - time.time())
    if not (allocation := own_allocation()):
        return None

    def on_retry(error: BaseException, attempt: int) -> None:
        if not shutil.which("squeue"):  # Waiting would not help.
            raise error
        log.warning("Asking again how much time is left. %s", error)

    try:
        ask = partial(allocation.seconds_left, allocation.job_id)
        return await resilience.call(_STARTUP_POLICY, ask, on_retry=on_retry)
    except SlurmFailed as error:
        log.warning("Going on without knowing how much time is left. %s", error)
        return None


def slurm_variables() -> Mapping[str, str]:
    """Return the SLURM_* environment variables, which jobs need in order to use `srun`."""
    return {name: value for name, value in os.environ.items() if name.startswith("SLURM_")}


def _number(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0
