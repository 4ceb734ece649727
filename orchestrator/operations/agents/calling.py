"""Calls an agent directly, as a plan with one task, and builds the answer for the caller."""

import time
from typing import Any
from uuid import uuid4

from msgspec import Struct

from config.settings import Settings
from orchestrator.operations.workflows import starting
from orchestrator.operations.workflows.starting import RunOptions, Submission
from orchestrator.spec import values
from orchestrator.spec.graph import Graph, Links
from orchestrator.spec.schema import ExecutionConfig, JobSpec, WorkflowSpec
from orchestrator.store import lifecycle
from orchestrator.store.agents import health, plans
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph.creating import Direct, Submitter
from orchestrator.store.queries import jobs
from protocol.agents import API_VERSION, ErrorClass, unavailable
from protocol.errors import InvalidInput, OrchError, quoted
from protocol.runs import Trigger
from protocol.views import Answer, PlanView, Problem

_GRACE = ExecutionConfig(sigterm_lead_seconds=1)  # Short, because a caller is waiting.
_CODES = {
    ErrorClass.AGENT_UNAVAILABLE: "agent_unavailable",
    ErrorClass.TIMEOUT: "timeout",
    ErrorClass.INTERNAL: "internal",
}


class Ask(Struct, frozen=True):
    """Describes a direct call to an agent."""

    agent: str
    action: str
    payload: Any
    folder: str
    correlation_id: str
    context: Any = None
    trigger: Trigger = "manual"


def new_correlation_id() -> str:
    return str(uuid4())


async def begin(store: Store, settings: Settings, ask: Ask) -> PlanView:
    """Store and start the call's plan. If the agent's circuit is open, the plan fails at once."""
    if fault := settings.fault_of(ask.agent):
        raise InvalidInput(f"Cannot call it: {fault}")
    try:
        values.name(ask.action)
    except ValueError as error:
        raise InvalidInput(f"The action {quoted(ask.action)} {error}") from None
    job = JobSpec(ask.action, agent=ask.agent, action=ask.action, payload=ask.payload)
    graph = Graph(WorkflowSpec(job.what, execution_config=_GRACE), [job], [Links()])
    direct = Direct(ask.correlation_id, {} if ask.context is None else ask.context)
    submitter = Submitter(
        ask.folder, str(store.home.path / "output"), None, direct, trigger=ask.trigger
    )

    def start(db: Transaction) -> PlanView:
        # The call gets its own slot, so that it does not queue behind a large workflow.
        workflow, _ = starting.start_in(db, settings, Submission(graph, submitter), RunOptions(1))
        if health.circuit(db, ask.agent).is_open(time.time()):
            lifecycle.reject_call(db, workflow.id, unavailable(ask.agent))
        return plans.find(db, str(workflow.id))

    return await store.request(start)


async def answer(store: Store, plan_id: str) -> Answer:
    """Return the answer for a plan that has ended."""
    return await store.read(_answer, plan_id)


def refusal(correlation_id: str, error: OrchError) -> Answer:
    """Return the error answer for a request that was rejected before it became a plan."""
    problem = error.as_problem()
    if problem.code not in ("validation_failed", "planning_failed"):
        problem = Problem("internal", problem.message)
    return Answer(API_VERSION, correlation_id, "error", None, None, problem)


def _answer(db: Transaction, plan_id: str) -> Answer:
    plan = plans.find(db, plan_id)
    (task,) = plan.tasks
    if result := plans.result_of(db, task.job_id):
        return Answer(API_VERSION, plan.correlation_id, "success", plan.id, result.data, None)
    details: dict[str, Any] = {"agent_id": task.agent_id, "task_id": task.id, "job_id": task.job_id}
    if plan.error is None:
        why = jobs.find(db, str(task.job_id)).note or f"The plan is {plan.status}."
        problem = Problem("execution_failed", why, details)
    else:
        details |= {"class": plan.error.code, "agent_code": plan.error.agent_code}
        if plan.error.code is ErrorClass.AGENT_UNAVAILABLE:
            left = (health.circuit(db, task.agent_id).open_until or 0) - time.time()
            details["retry_after_ms"] = max(0, round(left * 1000))
        else:
            details["attempts"] = task.attempt_id
        code = _CODES.get(plan.error.code, "execution_failed")
        problem = Problem(code, plan.error.message, details)
    return Answer(API_VERSION, plan.correlation_id, "error", plan.id, None, problem)
