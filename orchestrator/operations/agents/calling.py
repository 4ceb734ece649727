"""Starts the plan of a request, which is one call to an agent or a workflow, and answers it."""

import time
from typing import Any
from uuid import uuid4

import trio
from msgspec import Struct, structs

from config.settings import Settings
from orchestrator.operations.agents import answering, workflow_rules
from orchestrator.operations.agents.routing import WorkflowChoice
from orchestrator.operations.workflows import starting, viewing
from orchestrator.operations.workflows.starting import RunOptions, Submission
from orchestrator.spec import values
from orchestrator.spec.graph import Graph, Links
from orchestrator.spec.schema import ExecutionConfig, JobSpec, WorkflowSpec
from orchestrator.store import lifecycle
from orchestrator.store.agents import health, plans, requests
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph.creating import Direct, Submitter
from protocol.agents import API_VERSION, unavailable
from protocol.errors import InvalidInput, OrchError, quoted
from protocol.runs import Trigger
from protocol.views import Answer, PlanView, Problem

_GRACE = ExecutionConfig(sigterm_lead_seconds=1)  # Short, because a caller is waiting.
_STALL_POLL = 1.0
_STALLED_POLLS = 5  # Enough for a supervisor to be restarted, or for a brief cooldown to end.


class Ask(Struct, frozen=True):
    """Describes a direct call to an agent."""

    agent: str
    action: str
    payload: Any
    folder: str
    correlation_id: str
    context: Any = None
    trigger: Trigger = "manual"
    timeout_secs: float | None = None  # In place of the agent's own.


def new_correlation_id() -> str:
    return str(uuid4())


async def begin(store: Store, settings: Settings, ask: Ask) -> PlanView:
    """Store and start the call's plan.

    If the agent's circuit is open, and it has no fallback, the plan fails at once.
    """
    if fault := settings.fault_of(ask.agent):
        raise InvalidInput(f"Cannot call it: {fault}")
    try:
        values.name(ask.action)
    except ValueError as error:
        raise InvalidInput(f"The action {quoted(ask.action)} {error}") from None
    job = JobSpec(ask.action, agent=ask.agent, action=ask.action, payload=ask.payload)
    job = structs.replace(job, timeout_secs=ask.timeout_secs)
    graph = Graph(WorkflowSpec(job.what, execution_config=_GRACE), [job], [Links()])
    direct = Direct(ask.correlation_id, {} if ask.context is None else ask.context)
    submitter = Submitter(
        ask.folder, str(store.home.path / "output"), None, direct, trigger=ask.trigger
    )

    def start(db: Transaction) -> PlanView:
        # The call gets its own slot, so that it does not queue behind a large workflow.
        workflow, _ = starting.start_in(db, settings, Submission(graph, submitter), RunOptions(1))
        is_open = health.circuit(db, ask.agent).is_open(time.time())
        if is_open and not settings.agents[ask.agent].fallback:
            lifecycle.reject_call(db, workflow.id, unavailable(ask.agent))
        return plans.find(db, str(workflow.id))

    return await store.request(start)


async def begin_workflow(
    store: Store,
    settings: Settings,
    choice: WorkflowChoice,
    submitter: Submitter,
    correlation_id: str,
    context: Any = None,
) -> PlanView:
    """Store and start a rule's workflow as a plan. Raises PlanningFailed if it cannot run."""
    graph = await trio.to_thread.run_sync(workflow_rules.load, choice, submitter.folder)
    submitter = structs.replace(submitter, output_dir=str(store.home.path / "output"))

    def start(db: Transaction) -> PlanView:
        workflow_id = starting.stored(db, Submission(graph, submitter), settings)
        requests.make_plan(db, workflow_id, correlation_id, {} if context is None else context)
        starting.start_in(db, settings, workflow_id, RunOptions())
        return plans.find(db, str(workflow_id))

    try:
        return await store.request(start)
    except InvalidInput as error:
        raise workflow_rules.cannot_run(error) from None


async def until_stalled(store: Store, workflow_id: int) -> str:
    """Wait until the workflow has been stalled for about five seconds in all, and return why."""
    seen = 0
    while True:
        await trio.sleep(_STALL_POLL)
        reason = (await viewing.with_stall(store, workflow_id)).stalled
        if reason and (seen := seen + 1) >= _STALLED_POLLS:
            return reason


async def answer(store: Store, plan_id: str, stalled: str | None = None) -> Answer:
    """Return the answer for a plan that has settled, or that has stalled for this reason."""
    return await store.read(answering.answer_of, plan_id, stalled)


def refusal(correlation_id: str, error: OrchError) -> Answer:
    """Return the error answer for a request that was rejected before it became a plan."""
    problem = error.as_problem()
    if problem.code not in ("validation_failed", "planning_failed"):
        problem = Problem("internal", problem.message)
    return Answer(API_VERSION, correlation_id, "error", None, None, problem)
