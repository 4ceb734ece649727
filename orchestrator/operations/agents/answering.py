"""Builds the answer for a plan's caller: its output, or the reason why it has none."""

import time
from typing import Any

import msgspec

from orchestrator.store import results
from orchestrator.store.agents import health, plans, requests
from orchestrator.store.db.rows import Transaction
from orchestrator.store.queries import jobs, workflows
from orchestrator.store.queries.jobs import JobFilter
from protocol.agents import API_VERSION, AgentError, ErrorClass
from protocol.errors import quoted
from protocol.status import DEAD, Cause, JobStatus
from protocol.views import Answer, JobView, PlanView, Problem, TaskView, WorkflowView

_LONGEST_WAIT = 3600  # A pause may have no end.
_CODES = {
    ErrorClass.AGENT_UNAVAILABLE: "agent_unavailable",
    ErrorClass.TIMEOUT: "timeout",
    ErrorClass.INTERNAL: "internal",
}


def answer_of(db: Transaction, plan_id: str, stalled: str | None = None) -> Answer:
    """Return the answer for a plan that has settled, or that has stalled for this reason."""
    plan = plans.find(db, plan_id)
    workflow = workflows.get(db, plan.workflow_id)
    job_id = requests.last_job(db, workflow.id)
    if workflow.is_direct:
        problem = _call_problem(db, plan)
    elif workflow.settled:
        problem = _workflow_problem(db, workflow, plan, _job(db, job_id))
    else:
        problem = _stall(db, workflow, stalled or "it has not ended")
    if problem:
        output, agent = None, (problem.details or {}).get("agent_id")
    else:
        output = msgspec.json.decode(results.as_json(db, job_id) or "null")
        answered = (one for one in plan.tasks if one.job_id == job_id and one.attempt_id)
        agent = next((one.agent_id for one in answered if one.status == "succeeded"), None)
    return Answer(
        API_VERSION,
        plan.correlation_id,
        "error" if problem else "success",
        plan.id,
        output,
        problem,
        agent_id=agent,
        workflow_id=workflow.id,
        usage=requests.token_usage(db, workflow.id),
    )


def _call_problem(db: Transaction, plan: PlanView) -> Problem | None:
    (task,) = plan.tasks
    if plans.result_of(db, task.job_id):
        return None
    if plan.error:
        return _task_problem(db, task, plan.error)
    why = _job(db, task.job_id).note or f"The plan is {plan.status}."
    return Problem("execution_failed", why, _about(task))


def _task_problem(db: Transaction, task: TaskView, error: AgentError) -> Problem:
    details = _about(task) | {"class": error.code, "agent_code": error.agent_code}
    if error.code is ErrorClass.AGENT_UNAVAILABLE:
        left = (health.circuit(db, task.agent_id).open_until or 0) - time.time()
        details["retry_after_ms"] = max(0, round(min(left, _LONGEST_WAIT) * 1000))
    else:
        details["attempts"] = task.attempt_id
    return Problem(_CODES.get(error.code, "execution_failed"), error.message, details)


def _about(task: TaskView) -> dict[str, Any]:
    return {"agent_id": task.agent_id, "task_id": task.id, "job_id": task.job_id}


def _workflow_problem(
    db: Transaction, workflow: WorkflowView, plan: PlanView, last: JobView
) -> Problem | None:
    """Return why a settled workflow has no answer, or None if it has succeeded."""
    if failed := requests.first_failure(db, workflow.id):
        return _failure(db, plan, _job(db, failed))
    for job in jobs.matching(db, JobFilter(workflow.id, [JobStatus.PENDING_FAILED], limit=1)):
        why = f"failed, and awaits triage: {_note(job)} See `orch triage {workflow.id}`."
        return _problem_of(job, why, waiting_for="triage")
    for job in jobs.awaiting_approval(db, workflow.id):
        why = f"awaits approval. Run `orch approve {job.id}` or `orch reject {job.id}`."
        return _problem_of(job, why, waiting_for="approval")
    for job in jobs.matching(db, JobFilter(workflow.id, [JobStatus.CANCELED], limit=1)):
        return _problem_of(job, f"was canceled: {_note(job)}")
    if not workflow.complete:
        why = f"Workflow {workflow.id} has stopped. Resume it with `orch run {workflow.id}`."
        return Problem("execution_failed", why, {"waiting_for": "resume"})
    # With `allow_failure` the workflow has succeeded, but the answer is still missing.
    return _failure(db, plan, last) if last.job_status in DEAD else None


def _failure(db: Transaction, plan: PlanView, job: JobView) -> Problem:
    for task in plan.tasks:
        if task.job_id == job.id and task.last_error:
            own = _task_problem(db, task, task.last_error)
            return _problem_of(job, f"failed: {own.message}", own.code, **own.details or {})
    code = "timeout" if job.cause is Cause.TIMEOUT else "execution_failed"
    return _problem_of(job, f"failed: {_note(job)}", code, exit_code=job.exit_code)


def _stall(db: Transaction, workflow: WorkflowView, reason: str) -> Problem:
    now = time.time()
    is_unavailable = any(
        health.circuit(db, name).is_open(now)
        for queue, _ in workflows.demands(db, workflow.id)
        for name in filter(None, (queue.agent, queue.circuit))
    )
    return Problem(
        "agent_unavailable" if is_unavailable else "execution_failed",
        f"Workflow {workflow.id} is stalled: {reason}. It goes on when it can, unless you run "
        f"`orch cancel {workflow.id}`.",
        {"waiting_for": "circuit" if is_unavailable else "resources"},
    )


def _problem_of(job: JobView, what: str, code: str = "execution_failed", **more: Any) -> Problem:
    details = {"job": job.name, "job_id": job.id} | more
    return Problem(code, f"Job {quoted(job.name)} {what}", details)


def _note(job: JobView) -> str:
    return f"{(job.note or job.status).rstrip('.')}."


def _job(db: Transaction, job_id: int) -> JobView:
    return jobs.find(db, f"id:{job_id}")
