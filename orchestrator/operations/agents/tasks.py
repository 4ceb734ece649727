"""Reads plans, tasks and results, and requeues dead letters."""

import time

import msgspec

from config.settings import Settings
from orchestrator.operations.daemons import supervisor
from orchestrator.operations.workflows import starting
from orchestrator.store import lifecycle, results
from orchestrator.store.agents import health, plans
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.queries import jobs, workflows
from protocol.agents import Result
from protocol.errors import Conflict, NotFound, quoted
from protocol.status import JobStatus
from protocol.views import PlanView, TaskView


async def plan(store: Store, key: str) -> PlanView:
    return await store.read(plans.find, key)


async def task(store: Store, key: str) -> TaskView:
    return await store.read(plans.find_task, key)


async def result(store: Store, key: str, workflow_id: int | None) -> Result:
    """Return the result of a job of any kind. Raise NotFound if it has none."""

    def read(db: Transaction) -> Result:
        job = jobs.find(db, key, workflow_id)
        if found := plans.result_of(db, job.id):
            return found
        if (text := results.as_json(db, job.id)) is not None:
            return Result("json", msgspec.json.decode(text))
        if job.job_status is not JobStatus.COMPLETED:
            raise NotFound(f"Job {quoted(job.name)} is {job.status}, so it has no result.")
        raise NotFound(
            f"Job {quoted(job.name)} has no result. See `orch logs {job.id}`, or give it "
            "`result: text`, `lines` or `json`."
        )

    return await store.read(read)


async def dead_letters(store: Store) -> list[TaskView]:
    return await store.read(plans.dead_letters)


async def requeue(
    store: Store, settings: Settings, keys: list[str] | None, *, in_background: bool = False
) -> list[TaskView]:
    """Give these dead letters, or all of them if `keys` is None, a fresh set of attempts."""

    def revive(db: Transaction) -> list[TaskView]:
        chosen = plans.dead_letters(db) if keys is None else [plans.find_task(db, k) for k in keys]
        for one in {one.id: one for one in chosen}.values():
            _check_requeue(db, settings, one)
            lifecycle.reset_jobs(db, one.workflow_id, [one.job_id], "requeued", time.time())
        for workflow_id in {one.workflow_id for one in chosen}:
            starting.start_in(db, settings, workflow_id, starting.RunOptions())
        return [plans.find_task(db, one.id) for one in chosen]

    return await supervisor.request(store, revive, in_background)


def _check_requeue(db: Transaction, settings: Settings, task: TaskView) -> None:
    if task.status != "dead_lettered":
        raise Conflict(f"Task {task.id} is {task.status}. Only a dead letter can be requeued.")
    is_open = health.circuit(db, task.agent_id).is_open(time.time())
    has_fallback = task.agent_id in settings.agents and settings.agents[task.agent_id].fallback
    if is_open and not has_fallback and workflows.get(db, task.workflow_id).is_direct:
        raise Conflict(
            f"The circuit of {task.agent_id} is open, so task {task.id} would fail again. "
            f"Wait for its cooldown, or run `orch agents reset {task.agent_id}`."
        )
