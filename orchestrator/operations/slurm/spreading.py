"""Spreads `orch run` over the nodes of the Slurm allocation in which it was started."""

import logging
import os
import shutil
import subprocess
import sys
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import trio

from config import token
from config.environment import for_jobs
from config.loading import LiveSettings
from config.settings import Settings
from orchestrator.actors import journals
from orchestrator.actors.machine import Machine
from orchestrator.actors.planner.recording import close_as_lost
from orchestrator.operations.daemons import network
from orchestrator.operations.workflows import canceling
from orchestrator.slurm.commands import Slurm
from orchestrator.store import lifecycle
from orchestrator.store.cluster import runners, spread
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph import limits
from orchestrator.store.queries import attempts, workflows
from orchestrator.worker import processes
from protocol.cluster import RunnerView
from protocol.errors import StoreUnavailable, quoted
from protocol.status import WorkflowState

log = logging.getLogger(__name__)

_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # Slurm numbers its batch and interactive steps from here.
_UNREACHABLE = 69  # The exit code of a runner that could not reach the server.
_POLL = 0.5
_EXIT_SECS = 10
# Ends the command when standard input closes, so that the runners go even if orch is killed.
_KILL_ON_EOF = """exec 3<&0; "$@" < /dev/null & command=$!
(read -r _ <&3; kill $command) > /dev/null 2>&1 & watcher=$!
wait $command; code=$?; kill $watcher 2> /dev/null; exit $code"""
_SRUN = "srun --ntasks-per-node=1 --whole --overlap --mpi=none --cpu-bind=none --export=ALL"
# With these, the other runners go on when one exits or its node fails.
_INDEPENDENT = "--wait=0 --kill-on-bad-exit=0 --no-kill"


def nodes_to_use() -> int:
    """Return how many nodes this process should start runners on, or 0 to run jobs itself.

    It runs them itself outside an allocation, on the only node of one, in a job of orch's own, and
    in a step that `srun` started, which has been given its share already.
    """
    get = os.environ.get
    nodes, step = get("SLURM_JOB_NUM_NODES", ""), get("SLURM_STEP_ID", "")
    is_nested = get("ORCH_WORKFLOW_ID") or get(token.URL_VARIABLE)
    is_a_step = step.isdecimal() and int(step) < _FIRST_SPECIAL_STEP
    if not (get("SLURM_JOB_ID") and nodes.isdecimal()) or is_nested or is_a_step:
        return 0
    if int(nodes) == 1 and get("SLURMD_NODENAME"):
        return 0
    if not shutil.which("srun"):
        log.warning("warning: srun is not on the PATH, so the jobs run only on this host.")
        return 0
    return int(nodes)


async def own_address(settings: Settings) -> str:
    """Return the address at which the cluster's nodes reach this host."""
    nodes = network.others(await Slurm(os.environ, settings.slurm.timeout_secs).node_addresses())
    return (await network.address_towards(nodes) or os.uname().nodename) if nodes else "127.0.0.1"


@asynccontextmanager
async def open_runners(
    store: Store, settings: LiveSettings, workflow_id: int, nodes: int, url: str, secret: str
) -> AsyncIterator[None]:
    """Keep a runner on each node during the block. If they cannot go on, pause the workflow."""
    demands = await store.read(workflows.demands, workflow_id)
    # A job for several nodes needs one runner that offers them all.
    spans_nodes = any(queue.num_nodes > 1 for queue, _ in demands)
    count = 1 if spans_nodes else nodes
    command = [*_SRUN.split(), *_INDEPENDENT.split(), f"--nodes={count}", f"--ntasks={count}"]
    command += [sys.executable, "-E", "-P", "-m", "orchestrator.cli", "runner", f"--url={url}"]
    command += [f"--workflow={workflow_id}", "--idle-timeout=0"]
    command += [f"--allocation=run-{os.environ['SLURM_JOB_ID']}"]
    command += [] if spans_nodes else ["--one-node"]
    earlier = {one.id for one in await _runners_of(store, workflow_id)}
    workflow = await store.read(workflows.get, workflow_id)
    path = os.path.join(workflow.output_dir, "slurm")
    os.makedirs(path, exist_ok=True)
    path = os.path.join(path, f"slurm_wf{workflow_id}_{os.environ['SLURM_JOB_ID']}.log")
    async with await trio.open_file(path, "ab") as output:
        step = await trio.lowlevel.open_process(
            ["/bin/sh", "-c", _KILL_ON_EOF, "sh", *command],
            stdin=subprocess.PIPE,
            stdout=output.fileno(),
            stderr=subprocess.STDOUT,
            env=for_jobs() | {token.VARIABLE: secret},
            start_new_session=True,  # Ctrl-C is for orch, which stops the jobs in good order.
        )

    async def watch() -> None:
        is_checked = False
        while step.poll() is None:
            present = await _close_silent(store, settings.current(), workflow_id)
            own = [one for one in present if one.id not in earlier]
            if len(own) >= count and not is_checked:
                is_checked = True
                if problem := await store.read(_misfit, workflow_id, own, nodes):
                    await _pause(store, workflow_id, problem)
            with trio.move_on_after(_POLL):
                await step.wait()
        await _pause(store, workflow_id, _why_ended(step.returncode, url, path))
        present = await _runners_of(store, workflow_id)
        await _close(store, settings.current(), [one.id for one in present])

    try:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(watch)
            yield
            nursery.cancel_scope.cancel()
    finally:
        with trio.CancelScope(shield=True), suppress(StoreUnavailable):
            if (await store.read(workflows.get, workflow_id)).complete:
                with trio.move_on_after(_EXIT_SECS):  # The runners leave by themselves.
                    await step.wait()
            assert step.stdin
            await step.stdin.aclose()
            with trio.move_on_after(_EXIT_SECS):
                await step.wait()
            await store.write(spread.mark, workflow_id, False)


@asynccontextmanager
async def gathered(store: Store, settings: LiveSettings, workflow_id: int) -> AsyncIterator[None]:
    """Let a spread workflow's jobs run on this host, if the run that spread it was killed."""

    def take_back(db: Transaction) -> bool:
        others = set(limits.attendants(db, workflow_id)) - {processes.own_identity()}
        if is_abandoned := not any(map(processes.is_alive, others)):
            spread.mark(db, workflow_id, False)
        return is_abandoned

    async def watch() -> None:
        while await _close_silent(store, settings.current(), workflow_id):  # noqa: ASYNC110
            await trio.sleep(_POLL)

    async with trio.open_nursery() as nursery:
        if await store.request(take_back):
            nursery.start_soon(watch)
        yield
        nursery.cancel_scope.cancel()


async def _close_silent(store: Store, settings: Settings, workflow_id: int) -> list[RunnerView]:
    """Close the workflow's runners that have been silent for too long, and return the others."""
    present = await _runners_of(store, workflow_id)
    since = time.time() - settings.supervisor.runner_timeout_secs
    await _close(store, settings, [one.id for one in present if one.last_seen.timestamp() < since])
    return [one for one in present if one.last_seen.timestamp() >= since]


async def _runners_of(store: Store, workflow_id: int) -> list[RunnerView]:
    return [one for one in await store.read(runners.every, False) if one.workflow_id == workflow_id]


async def _close(store: Store, settings: Settings, runner_ids: list[str]) -> None:
    """Take the results that these dead runners left, and close their other attempts as lost."""

    def close(db: Transaction) -> None:
        with lifecycle.settling(db, now := time.time()):
            for attempt in attempts.open_attempts(db).values():
                if attempt.runner_id in runner_ids:
                    close_as_lost(db, attempt, "its runner is gone", True, settings, now)
        runners.mark_gone(db, runner_ids)

    if runner_ids:
        await journals.apply(store, settings, runner_ids)
        await store.urgent_request(close)


async def _pause(store: Store, workflow_id: int, why: str) -> None:
    workflow = await store.read(workflows.get, workflow_id)
    if workflow.state is WorkflowState.ACTIVE and not workflow.settled:
        log.error("%s", why)
        await canceling.interrupt(store, workflow_id, at_once=False)


def _misfit(db: Transaction, workflow_id: int, own: list[RunnerView], nodes: int) -> str | None:
    """Return a message for the first job that fits none of the runners."""
    machines = [Machine(r.cpus, r.memory, tuple(r.gpus), None, nodes) for r in own]
    for queue, name in workflows.demands(db, workflow_id):
        reasons = [machine.shortfall(queue) for machine in machines]
        if all(reasons) and not (queue.is_for_actions or queue.max_parallel or queue.labels):
            return (
                f"Job {quoted(name)} fits no node of this allocation: {reasons[0]}. "
                "Resume the workflow in a larger allocation."
            )
    return None


def _why_ended(code: int | None, url: str, path: str) -> str:
    if code == _UNREACHABLE:
        return (
            f"The nodes could not reach orch at {url}. If this is a login node that allows no "
            f"open port, start `orch run` with sbatch instead. See {path}."
        )
    return f"The runners have left, as they do when the allocation's time is up. See {path}."
