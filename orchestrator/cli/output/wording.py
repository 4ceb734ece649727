"""Phrases that several commands print."""

from datetime import datetime

from protocol.runs import RunView
from protocol.status import DEAD, JobStatus, Reason, WorkflowState
from protocol.units import format_duration, format_size
from protocol.views import AttemptView, JobView, Upgrade, WorkflowView

FIGURES = ("EXIT", "TIME", "CPU", "MEMORY")
_RECENT_DAYS = 180

# The reasons that say more than the status which they go with.
WORDS_FOR_REASONS = {
    Reason.AWAITING_APPROVAL: "awaiting approval",
    Reason.SKIPPED: "skipped",
    Reason.CACHED: "cached",
}


def plural(count: int, one: str, many: str = "") -> str:
    """Return a count with its noun, such as "1 job" or "2 jobs"."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def warnings(found: list[str]) -> list[str]:
    return [f"warning: {warning}" for warning in found]


def no_supervisor(consequence: str) -> str:
    """Return the warning that schedules need a supervisor, and that none is running."""
    return f"warning: no supervisor is running, so {consequence}. Run `orch supervisor start`."


def counts(workflow: WorkflowView) -> str:
    """Return the job counts by status, such as "4 completed (3 cached), 2 skipped"."""
    apart = {
        "blocked": (workflow.awaiting_approval, WORDS_FOR_REASONS[Reason.AWAITING_APPROVAL]),
        "disabled": (workflow.skipped, WORDS_FOR_REASONS[Reason.SKIPPED]),
    }
    among = {"completed": (workflow.cached, WORDS_FOR_REASONS[Reason.CACHED])}
    if workflow.count(JobStatus.FAILED) and workflow.count(JobStatus.TERMINATED):
        among["terminated"] = workflow.allowed_failures, "of both allowed"
    else:
        among["failed"] = among["terminated"] = workflow.allowed_failures, "allowed"
    parts = []
    for status, count in workflow.counts.items():
        others, their_word = apart.get(status, (0, ""))
        some, remark = among.get(status, (0, ""))
        if count > others:
            parts.append(f"{count - others:,} {status}" + f" ({some:,} {remark})" * bool(some))
        if others:
            parts.append(f"{others:,} {their_word}")
    return ", ".join(parts)


def job_status(job: JobView) -> str:
    """Return the job's status, with its reason or its `allow_failure` where that says more."""
    if job.allow_failure and job.job_status in DEAD:
        return f"{job.status} (allowed)"
    word = job.reason and WORDS_FOR_REASONS.get(job.reason)
    return f"{job.status} ({word})" if word else job.status


def title(workflow: WorkflowView) -> str:
    return f"Workflow {workflow.id} ({workflow.name})"


def state(workflow: WorkflowView) -> str:
    """Return the workflow's state, or a word such as `failed` or `stalled` that says more."""
    if workflow.state is WorkflowState.DONE and workflow.failures:
        return "failed"
    if workflow.state is WorkflowState.DONE and workflow.count(JobStatus.CANCELED):
        return "canceled"
    if workflow.state is WorkflowState.ACTIVE and workflow.after:
        return f"waiting for {workflow.after}"
    if workflow.state is WorkflowState.ACTIVE and workflow.settled and workflow.awaiting_approval:
        return WORDS_FOR_REASONS[Reason.AWAITING_APPROVAL]
    return "stalled" if workflow.stalled else workflow.state


def stall(workflow: WorkflowView) -> list[str]:
    """Return a line that says why the workflow is stalled, if it is."""
    return [f"Workflow {workflow.id} is stalled: {workflow.stalled}."] if workflow.stalled else []


def duration(seconds: float | None) -> str | None:
    return None if seconds is None else format_duration(max(0, seconds))


def time_left(workflow: WorkflowView) -> str | None:
    """Return the estimate, such as "about 5m left", with no more precision than it has."""
    if (seconds := workflow.time_left_secs) is None:
        return None
    if seconds < 90:
        return f"about {max(1, round(seconds))}s left"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"about {hours}h{minutes:02d}m left" if hours else f"about {minutes}m left"


def times(workflow: WorkflowView) -> str | None:
    """Say how long the workflow has run and, if it is known, how much longer it will."""
    if not (took := duration(workflow.duration_secs)) or workflow.state is WorkflowState.DONE:
        return took
    return ", ".join(filter(None, (f"{took} so far", time_left(workflow))))


def local_time(moment: datetime | None) -> str | None:
    return moment.astimezone().strftime("%Y-%m-%d %H:%M:%S") if moment else None


def brief_time(moment: datetime) -> str:
    """Return the day and the time of day or, as `ls` does for what is old, only the date."""
    local = moment.astimezone()
    is_recent = (datetime.now().astimezone() - local).days < _RECENT_DAYS
    return local.strftime("%b %d %H:%M" if is_recent else "%Y-%m-%d")


def figures(of: JobView | AttemptView | RunView) -> tuple[object, ...]:
    """Return the table cells for the FIGURES columns."""
    return (
        of.exit_code,
        duration(of.duration_secs),
        duration(of.cpu_secs),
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
