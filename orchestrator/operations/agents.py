"""The health of agents and circuits, and the plans and tasks that passed through them."""

import time

import msgspec

from config.settings import RUNNER, SLURM, Settings
from orchestrator.operations import starting
from orchestrator.operations.settings import effective
from orchestrator.store import health, jobs, plans, resetting, workflows
from orchestrator.store.database import Store
from orchestrator.store.prompting import with_profiles
from orchestrator.store.rows import Transaction
from orchestrator.store.shelves import PROFILES
from protocol.agents import Result
from protocol.charts import CircuitSettings
from protocol.errors import Conflict, NotFound, quoted, suggest
from protocol.views import HealthView, PlanView, TaskView
from resilience.breaker import Circuit


async def list_health(store: Store, settings: Settings) -> list[HealthView]:
    known = await store.read(known_circuits, settings)
    return [health.view(name, circuit) for name, circuit in sorted(known.items())]


async def reset(store: Store, settings: Settings, name: str) -> HealthView:
    def close(db: Transaction) -> HealthView:
        _check_known(db, settings, name)
        old = health.circuit(db, name)
        new = Circuit(last_success_at=old.last_success_at)
        health.save(db, name, old, new)
        return health.view(name, new)

    return await store.request(close)


async def settings_of(store: Store, settings: Settings, name: str) -> CircuitSettings:
    def read(db: Transaction) -> CircuitSettings:
        _check_known(db, settings, name)
        if name in settings.agents:
            return CircuitSettings("agent", effective(settings)["agents"][name])
        gate = msgspec.to_builtins(with_profiles(db, settings).gate(name))
        return CircuitSettings("profile" if PROFILES.look_up(db, name) else "circuit", gate)

    return await store.read(read)


async def plan(store: Store, key: str) -> PlanView:
    return await store.read(plans.find, key)


async def task(store: Store, key: str) -> TaskView:
    return await store.read(plans.find_task, key)


async def result(store: Store, key: str, workflow_id: int | None) -> Result:
    job = await store.read(jobs.find, key, workflow_id)
    if found := await store.read(plans.result_of, job.id):
        return found
    if job.agent:
        raise NotFound(f"Job {quoted(job.name)} is {job.status}, so it has no result.")
    raise NotFound(f"Job {quoted(job.name)} calls no agent. See `orch logs {job.id}`.")


async def dead_letters(store: Store) -> list[TaskView]:
    return await store.read(plans.dead_letters)


async def requeue(store: Store, settings: Settings, keys: list[str] | None) -> list[TaskView]:
    """Give these dead letters, or all of them, a fresh set of attempts."""

    def revive(db: Transaction) -> list[TaskView]:
        chosen = plans.dead_letters(db) if keys is None else [plans.find_task(db, k) for k in keys]
        for one in {one.id: one for one in chosen}.values():
            _check_requeue(db, one)
            resetting.reset(db, one.workflow_id, [one.job_id], "requeued", time.time())
        for workflow_id in {one.workflow_id for one in chosen}:
            starting.start_in(db, settings, workflow_id, starting.RunOptions())
        return [plans.find_task(db, one.id) for one in chosen]

    return await store.request(revive)


def _check_known(db: Transaction, settings: Settings, name: str) -> None:
    known = known_circuits(db, settings)
    if name not in known and name not in (RUNNER, SLURM) and name not in health.circuits(db, name):
        remedy = suggest(name, known, "See `orch agents`.")
        raise NotFound(f"There is no agent or circuit {quoted(name)}.{remedy}")


def _check_requeue(db: Transaction, task: TaskView) -> None:
    if task.status != "dead_lettered":
        raise Conflict(f"Task {task.id} is {task.status}. Only a dead letter can be requeued.")
    is_open = health.circuit(db, task.agent_id).is_open(time.time())
    if is_open and workflows.get(db, task.workflow_id).is_direct:
        raise Conflict(
            f"The circuit of {task.agent_id} is open, so task {task.id} would fail again. "
            f"Wait for its cooldown, or run `orch agents reset {task.agent_id}`."
        )


def known_circuits(db: Transaction, settings: Settings) -> dict[str, Circuit]:
    stored = health.circuits(db)
    names = {*settings.agents, *settings.circuits, *PROFILES.names(db), *health.named_by_jobs(db)}
    names |= {name for name, circuit in stored.items() if circuit.consecutive_failures}
    return {name: stored.get(name, Circuit()) for name in names}
