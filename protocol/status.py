"""The states of jobs, workflows and attempts. The values are stored, so they never change."""

from enum import IntEnum, StrEnum
from typing import TYPE_CHECKING, Literal


class JobStatus(IntEnum):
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
        return cls[label.upper()]

    @property
    def label(self) -> str:
        return self.name.lower()

    @property
    def is_final(self) -> bool:
        return JobStatus.COMPLETED <= self <= JobStatus.DISABLED

    @property
    def is_active(self) -> bool:
        """Whether the job moves on without help from a person or another job."""
        return JobStatus.READY <= self <= JobStatus.RUNNING


FAILURES = (JobStatus.FAILED, JobStatus.TERMINATED, JobStatus.PENDING_FAILED)

if TYPE_CHECKING:
    StatusLabel = str
else:
    StatusLabel = Literal[tuple(status.label for status in JobStatus)]


class WorkflowState(StrEnum):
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


class Hook(StrEnum):
    """A job that the engine adds to a workflow. It runs like any other, but is not counted."""

    ACTION = "action"
    RECOVERY = "recovery"


def task_status(status: JobStatus, attempt_id: int) -> str:
    """A job's status, as it is told to an agent's caller."""
    if status <= JobStatus.READY:
        return "retried" if attempt_id > 1 else "queued"
    return {
        JobStatus.PENDING: "dispatched",
        JobStatus.RUNNING: "in_progress",
        JobStatus.COMPLETED: "succeeded",
        JobStatus.FAILED: "dead_lettered",
        JobStatus.TERMINATED: "dead_lettered",
        JobStatus.DISABLED: "canceled",
    }.get(status, status.label)
