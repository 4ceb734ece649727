"""Builds a workflow's final summary: how it ended, what failed, and what to type next."""

from orchestrator.cli.exits import Exit
from orchestrator.cli.output import wording
from orchestrator.log_files import stderr_lines
from orchestrator.operations.workflows import approvals, viewing
from orchestrator.store.db.database import Store
from orchestrator.store.queries.jobs import JobFilter
from protocol.status import DEAD, FAILURES, Cause, JobStatus, WorkflowState, WorkKind
from protocol.views import JobView, WorkflowView

_MOST_FAILURES = 20
_MOST_ALLOWED = 5
_MOST_QUESTIONS = 20
_TAIL_LINES = 5


def exit_code(workflow: WorkflowView) -> Exit:
    """Return the exit code that reflects the workflow's outcome."""
    if workflow.state is WorkflowState.PAUSED:
        return Exit.INTERRUPTED
    if workflow.count(JobStatus.PENDING_FAILED) or workflow.awaiting_approval:
        return Exit.PENDING_FAILED
    return Exit.FAILED if workflow.failures or workflow.count(JobStatus.CANCELED) else Exit.DONE


async def summarise(store: Store, workflow: WorkflowView, orch: str) -> list[str]:
    """Return the summary's lines.

    `orch` is the start of each suggested command, with any flags needed to reach this home folder.
    """
    lines = []
    failed, allowed = await _failures(store, workflow)
    hooks = JobFilter(workflow.id, FAILURES, hooks=True, limit=_MOST_FAILURES)
    for job in [*await viewing.list_jobs(store, hooks), *failed]:
        kind = f"warning: the {job.hook} script" if job.hook else "Job"
        lines += ["", f"{kind} {job.id} ({job.name}) {job.status}: {job.note}"]
        lines += wording.quoted_lines(stderr_lines(job, _TAIL_LINES))
    if (more := workflow.count(*FAILURES) - workflow.allowed_failures - len(failed)) > 0:
        lines += ["", f"...and {more:,} more."]
    lines += _paragraph(allowed, workflow.allowed_failures, "failed, which is allowed")
    asking = await approvals.waiting(store, workflow.id) if workflow.awaiting_approval else []
    lines += _paragraph(asking[:_MOST_QUESTIONS], len(asking), "awaits approval")
    lines += ["", f"{wording.title(workflow)} {_ending(workflow)}: {wording.counts(workflow)}."]
    if exit_code(workflow) is Exit.INTERRUPTED:
        return [*lines, f"To go on:  {orch} run {workflow.id}"]
    first, *rest = [*_answers(asking), *_remedies(workflow, failed)] or [f"jobs {workflow.id}"]
    return [*lines, f"Next:  {orch} {first}", *(f"       {orch} {step}" for step in rest)]


async def _failures(store: Store, workflow: WorkflowView) -> tuple[list[JobView], list[JobView]]:
    """Return the first few jobs whose failure counts, and the first few whose failure does not."""
    # Allowed failures may come first, and must not crowd out the others.
    counted = workflow.count(*FAILURES) - workflow.allowed_failures
    limit = _MOST_FAILURES + (workflow.allowed_failures if counted else 0)
    failed: list[JobView] = []
    allowed: list[JobView] = []
    for job in await viewing.list_jobs(store, JobFilter(workflow.id, FAILURES, limit=limit)):
        (allowed if job.allow_failure and job.job_status in DEAD else failed).append(job)
    return failed[:_MOST_FAILURES], allowed[:_MOST_ALLOWED]


def _paragraph(shown: list[JobView], total: int, verb: str) -> list[str]:
    lines = [f"Job {job.id} ({job.name}) {verb}: {job.note}" for job in shown]
    if total > len(shown):
        lines.append(f"...and {total - len(shown):,} more.")
    return ["", *lines] if lines else []


def _ending(workflow: WorkflowView) -> str:
    if workflow.ended_at and (took := wording.duration(workflow.duration_secs)):
        return f"ended after {took}" if exit_code(workflow) else f"finished in {took}"
    return {
        Exit.INTERRUPTED: "was interrupted",
        Exit.PENDING_FAILED: "waits for a decision",
    }.get(exit_code(workflow), "has ended")


def _answers(asking: list[JobView]) -> list[str]:
    if not asking:
        return []
    steps = [f"approve {asking[0].id}", f"reject {asking[0].id}"]
    return steps + [f"approvals {asking[0].workflow_id}"] * (len(asking) > 1)


def _remedies(workflow: WorkflowView, failed: list[JobView]) -> list[str]:
    if not failed:
        is_canceled = workflow.complete and workflow.count(JobStatus.CANCELED)
        return [f"jobs {workflow.id}", f"run {workflow.id} --failed"] if is_canceled else []
    if workflow.count(JobStatus.PENDING_FAILED):
        remedy = f"triage {workflow.id}"
    elif any(job.cause in (Cause.OOM, Cause.TIMEOUT, Cause.LOST) for job in failed):
        remedy = f"recover {workflow.id}"
    else:
        remedy = f"run {workflow.id} --failed"
    has_logs = failed[0].kind is not WorkKind.APPROVAL
    return [f"why {failed[0].id}", *[f"logs {failed[0].id} --stderr"] * has_logs, remedy]
