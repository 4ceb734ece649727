"""What to do about a failed job, going by its cause alone."""

from msgspec import structs

from orchestrator.recovery.sizing import changes, grown
from protocol.recovery import Diagnosed, Limits, RecoveryOptions
from protocol.status import Cause
from protocol.views import JobView


def prescribe(
    job: JobView, limits: Limits, options: RecoveryOptions, most_memory: int
) -> tuple[Diagnosed, Limits]:
    """The diagnosis has no advice if the job is to run again, with the new limits."""
    cause, new, advice = job.cause or Cause.UNKNOWN, Limits(), None
    if cause in (Cause.OOM, Cause.TIMEOUT):
        new = grown(limits, cause, options.memory_multiplier, options.runtime_multiplier)
        if new.memory and (limits.memory or 0) >= most_memory:
            advice = "it has all of this machine's memory already"
        elif new.memory:
            new = structs.replace(new, memory=min(new.memory, most_memory))
    elif cause is not Cause.LOST and not options.retry_unknown:
        advice = f"{job.note}. Mend it, or give --retry-unknown"
    return Diagnosed(job.id, job.name, cause, [] if advice else changes(limits, new), advice), new
