"""Phrases that several commands print."""

from datetime import datetime

from protocol.runs import RunView
from protocol.status import DEAD, JobStatus, WorkflowState
from protocol.units import format_duration, format_size
from protocol.views import AttemptView, JobView, Upgrade, WorkflowView

FIGURES = ("EXIT", "TIME", "CPU", "MEMORY")


def plural(count: int, one: str, many: str = "") -> str:
    """Return a count with its noun, such as "1 job" or "2 jobs"."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def warnings(found: list[str]) -> list[str]:
    return [f"warning: {warning}" for warning in found]


def counts(workflow: WorkflowView) -> str:
    """Return the job counts by status, such as "3 completed, 1 failed"."""
    return ", ".join(f"{n:,} {status}" for status, n in workflow.counts.items())


def title(workflow: WorkflowView) -> str:
    return f"Workflow {workflow.id} ({workflow.name})"


def state(workflow: WorkflowView) -> str:
    """Return the workflow's state, but `failed`, `canceled` or `stalled` where that says more."""
    if workflow.state is WorkflowState.DONE and workflow.count(*DEAD):
        return "failed"
    if workflow.state is WorkflowState.DONE and workflow.count(JobStatus.CANCELED):
        return "canceled"
    return "stalled" if workflow.stalled else workflow.state


def stall(workflow: WorkflowView) -> list[str]:
    """Return a line that says why the workflow is stalled, if it is."""
    return [f"Workflow {workflow.id} is stalled: {workflow.stalled}."] if workflow.stalled else []


def local_time(moment: datetime | None) -> str | None:
    return moment.astimezone().strftime("%Y-%m-%d %H:%M:%S") if moment else None


def figures(of: JobView | AttemptView | RunView) -> tuple[object, ...]:
    """Return the table cells for the FIGURES columns."""
    return (
        of.exit_code,
        None if of.duration_secs is None else format_duration(max(0, of.duration_secs)),
        None if of.cpu_secs is None else format_duration(of.cpu_secs),
        None if of.peak_memory_bytes is None else format_size(of.peak_memory_bytes),
    )


def quoted_lines(lines: list[str]) -> list[str]:
    """Indent lines of job output behind a bar, truncating long ones."""
    return [f"    | {line if len(line) <= 300 else line[:297] + '...'}" for line in lines]


def first_few(lines: list[str], most: int = 50) -> list[str]:
    """Return the first `most` lines, followed by a count of any that were left out."""
    return lines if len(lines) <= most else [*lines[:most], f"...and {len(lines) - most:,} more."]


def replacements(done: Upgrade) -> list[str]:
    """Return a line for each older process that an upgrade has ended."""
    return [
        f"Ended the {one.kind} of orch {one.version} (pid {one.pid}). "
        + (
            f"orch {done.version} goes on as pid {one.new_pid}."
            if one.new_pid
            else "Start it again."
        )
        for one in done.replaced
    ]
