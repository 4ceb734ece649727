"""Decides what to do about a failed job, from the cause of its failure alone."""

from orchestrator.recovery.sizing import changes, grown, within
from protocol.recovery import Diagnosed, Limits, RecoveryOptions
from protocol.status import Cause
from protocol.views import JobView


def prescribe(
    job: JobView, limits: Limits, options: RecoveryOptions, most_memory: int, verdict: str | None
) -> tuple[Diagnosed, Limits]:
    """Return a failed job's diagnosis and its new limits.

    A diagnosis without `advice` means that the job should run again with those limits.
    """
    cause, new, advice = job.cause or Cause.UNKNOWN, Limits(), None
    if verdict in ("fail", "flag"):
        advice = "it was given up" if verdict == "fail" else "it is flagged for a person"
    elif cause in (Cause.OOM, Cause.TIMEOUT):
        new = grown(limits, cause, options.memory_multiplier, options.runtime_multiplier)
        if new.memory and (limits.memory or 0) >= most_memory:
            advice = "it has all of this machine's memory already"
        new = within(new, limits, most_memory)
    elif cause is not Cause.LOST and not options.retry_unknown:
        step = (
            f"See `orch triage {job.workflow_id}`" if job.status == "pending_failed" else "Fix it"
        )
        advice = f"{job.note}. {step}, or give --retry-unknown"
    return Diagnosed(job.id, job.name, cause, [] if advice else changes(limits, new), advice), new
