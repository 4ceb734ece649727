"""Builds a workflow's final summary: how it ended, what failed, and what to type next."""

from orchestrator.cli.exits import Exit
from orchestrator.cli.output import wording
from orchestrator.operations.workflows import viewing
from orchestrator.operations.workflows.logs import stderr_lines
from orchestrator.store.db.database import Store
from orchestrator.store.queries.jobs import JobFilter
from protocol.status import FAILURES, Cause, JobStatus, WorkflowState
from protocol.units import format_duration
from protocol.views import JobView, WorkflowView

_MOST_FAILURES = 20
_TAIL_LINES = 5


def exit_code(workflow: WorkflowView) -> Exit:
    """Return the exit code that reflects the workflow's outcome."""
    if workflow.state is WorkflowState.PAUSED:
        return Exit.INTERRUPTED
    if workflow.count(JobStatus.PENDING_FAILED):
        return Exit.PENDING_FAILED
    return Exit.FAILED if workflow.count(*FAILURES, JobStatus.CANCELED) else Exit.DONE


async def summarise(store: Store, workflow: WorkflowView, orch: str) -> list[str]:
    """Return the summary's lines.

    `orch` is the start of each suggested command, with any flags needed to reach this home folder.
    """
    lines = []
    failed = await viewing.list_jobs(store, JobFilter(workflow.id, FAILURES, limit=_MOST_FAILURES))
    hooks = JobFilter(workflow.id, FAILURES, hooks=True, limit=_MOST_FAILURES)
    for job in [*await viewing.list_jobs(store, hooks), *failed]:
        kind = f"warning: the {job.hook} script" if job.hook else "Job"
        lines += ["", f"{kind} {job.id} ({job.name}) {job.status}: {job.note}"]
        lines += wording.quoted_lines(stderr_lines(job, _TAIL_LINES))
    if (more := workflow.count(*FAILURES) - len(failed)) > 0:
        lines += ["", f"...and {more:,} more."]
    lines += ["", f"{wording.title(workflow)} {_ending(workflow)}: {wording.counts(workflow)}."]
    return lines + _next_steps(workflow, failed, orch)


def _ending(workflow: WorkflowView) -> str:
    if workflow.started_at and workflow.ended_at:
        took = format_duration(max(0, (workflow.ended_at - workflow.started_at).total_seconds()))
        return f"ended after {took}" if exit_code(workflow) else f"finished in {took}"
    return {
        Exit.INTERRUPTED: "was interrupted",
        Exit.PENDING_FAILED: "waits for a decision",
    }.get(exit_code(workflow), "has ended")


def _next_steps(workflow: WorkflowView, failed: list[JobView], orch: str) -> list[str]:
    if exit_code(workflow) is Exit.INTERRUPTED:
        return [f"To go on:  {orch} run {workflow.id}"]
    if not failed:
        return [f"Next:  {orch} jobs {workflow.id}"]
    if workflow.count(JobStatus.PENDING_FAILED):
        remedy = f"triage {workflow.id}"
    elif any(job.cause in (Cause.OOM, Cause.TIMEOUT, Cause.LOST) for job in failed):
        remedy = f"recover {workflow.id}"
    else:
        remedy = f"reset-status {workflow.id} --failed-only"
    why, logs = f"why {failed[0].id}", f"logs {failed[0].id} --stderr"
    return [f"Next:  {orch} {why}", f"       {orch} {logs}", f"       {orch} {remedy}"]
