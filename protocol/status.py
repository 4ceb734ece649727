"""The states of jobs, workflows and attempts. The values are stored, so they never change."""

from enum import IntEnum, StrEnum
from typing import TYPE_CHECKING, Literal


class JobStatus(IntEnum):
    """The status of a job."""

    UNINITIALIZED = 0
    BLOCKED = 1
    READY = 2
    PENDING = 3
    RUNNING = 4
    COMPLETED = 5
    FAILED = 6
    CANCELED = 7
    TERMINATED = 8
    DISABLED = 9
    PENDING_FAILED = 10

    @classmethod
    def named(cls, label: str) -> "JobStatus":
        """Return the status with this label, such as "pending_failed"."""
        return cls[label.upper()]

    @property
    def label(self) -> str:
        return self.name.lower()

    @property
    def is_final(self) -> bool:
        return self in FINAL

    @property
    def is_active(self) -> bool:
        """Return whether the job moves on without help from a person or another job."""
        return self in ACTIVE


class StatusSet(tuple[JobStatus, ...]):
    """A named set of statuses. In an f-string it is an SQL test, as in f"status {FINAL}"."""

    @classmethod
    def of(cls, *statuses: JobStatus) -> "StatusSet":
        return cls(statuses)

    def __str__(self) -> str:
        return f"IN ({', '.join(map(str, self))})"


# Each comment below describes a job whose status is in the set.
# It has a claimed attempt.
UNDER_WAY = StatusSet.of(JobStatus.PENDING, JobStatus.RUNNING)
# It moves on without help from a person or another job.
ACTIVE = StatusSet.of(JobStatus.READY, *UNDER_WAY)
# It is not ready yet: it is uninitialized, or waits for its dependencies.
UNREADY = StatusSet.of(JobStatus.UNINITIALIZED, JobStatus.BLOCKED)
# Its next attempt has not been claimed.
WAITING = StatusSet.of(*UNREADY, JobStatus.READY)
# It has failed for good.
DEAD = StatusSet.of(JobStatus.FAILED, JobStatus.TERMINATED)
# It has failed, and may be waiting for a verdict.
FAILURES = StatusSet.of(*DEAD, JobStatus.PENDING_FAILED)
# It has ended in a way that cancels its dependants.
UNSUCCESSFUL = StatusSet.of(*DEAD, JobStatus.CANCELED)
# What `run --failed` and `reset-status --failed-only` take.
RERUN_AS_FAILED = StatusSet.of(*UNSUCCESSFUL, JobStatus.PENDING_FAILED)
# Its dependants wait for it no longer.
FINAL = StatusSet.of(JobStatus.COMPLETED, *UNSUCCESSFUL, JobStatus.DISABLED)
NOT_FINAL = StatusSet(status for status in JobStatus if status not in FINAL)
# It does not run again unless someone asks.
ENDED = StatusSet.of(*FINAL, JobStatus.PENDING_FAILED)
# It is running, or will run if nothing goes wrong.
OUTSTANDING = StatusSet.of(*UNREADY, *ACTIVE)

if TYPE_CHECKING:
    StatusLabel = str
else:
    StatusLabel = Literal[tuple(status.label for status in JobStatus)]


class WorkflowState(StrEnum):
    """Whether a workflow is waiting to be started, active, paused or done."""

    CREATED = "created"
    ACTIVE = "active"
    PAUSED = "paused"
    DONE = "done"


class Cause(StrEnum):
    """Why an attempt did not succeed."""

    OOM = "oom"
    TIMEOUT = "timeout"
    LOST = "lost"
    SIGNAL = "signal"
    UNKNOWN = "unknown"
    # A person stopped it. These two are not failures, and spend no retry.
    CANCELED = "canceled"
    INTERRUPTED = "interrupted"


class Reason(StrEnum):
    """Why a job has its status, as a stable code. The job's `note` says the same in words."""

    # It waits to run again.
    RETRY = "retry"
    FALLBACK = "fallback"  # Its next attempt goes to another agent.
    INTERRUPTED = "interrupted"
    RESET = "reset"
    REINITIALIZED = "reinitialized"
    RETRY_REQUESTED = "retry_requested"  # By `retry`, `recover`, a requeue or a triage verdict.
    GIVEN_BACK = "given_back"  # Its host was to blame for its last attempt.
    HOST_IN_DOUBT = "host_in_doubt"  # It fails for good, unless its host turns out to be to blame.
    # It has failed.
    ATTEMPT_FAILED = "attempt_failed"
    RETRIES_EXHAUSTED = "retries_exhausted"
    LOST = "lost"
    GIVEN_UP = "given_up"
    REJECTED = "rejected"  # It was a direct call, and its agent could not be called.
    CANNOT_START = "cannot_start"  # Its command could not be put together.
    # It was canceled.
    CANCELED_BY_USER = "canceled_by_user"
    DEPENDENCY_FAILED = "dependency_failed"
    # It is blocked, and waits for a person.
    AWAITING_APPROVAL = "awaiting_approval"
    # It has ended without a process.
    SKIPPED = "skipped"  # Its `if` was false, or something that it depends on was skipped.
    CACHED = "cached"
    APPROVED = "approved"
    APPROVAL_REJECTED = "approval_rejected"
    APPROVAL_EXPIRED = "approval_expired"


class WorkKind(StrEnum):
    """What a job does."""

    COMMAND = "command"
    AGENT_CALL = "agent_call"
    PROMPT = "prompt"
    APPROVAL = "approval"
    PYTHON = "python"
    HOOK = "hook"


class Hold(StrEnum):
    """What a job waits for, with no process, before it can start or end."""

    DECISION = "decision"  # Once it is ready, its `if`, `for_each` or `approval` is acted on.
    CACHE = "cache"  # It is looked up in the cache.
    APPROVAL = "approval"
    HOST = "host"  # It has failed, and its host is being judged.
    WITHDRAWN = "withdrawn"  # The job that added it was reset. It is deleted once it has stopped.


class Hook(StrEnum):
    """A job that the engine adds to a workflow. It runs like any other, but is not counted."""

    ACTION = "action"
    RECOVERY = "recovery"
    HEALTH_CHECK = "health_check"


def task_status(status: JobStatus, attempt_id: int) -> str:
    """Return a job's status in the terms that are shown to an agent's caller."""
    if status in WAITING:
        return "retried" if attempt_id > 1 else "queued"
    return {
        JobStatus.PENDING: "dispatched",
        JobStatus.RUNNING: "in_progress",
        JobStatus.COMPLETED: "succeeded",
        JobStatus.FAILED: "dead_lettered",
        JobStatus.TERMINATED: "dead_lettered",
        JobStatus.DISABLED: "canceled",
    }.get(status, status.label)
