"""The requests and views for recovering and triaging failed jobs."""

from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct

from protocol.status import Cause
from protocol.views import View

Multiplier = Annotated[float, Meta(ge=1, le=1_000)]
_Text = Annotated[str, Meta(max_length=2_000)]


class Limits(Struct, frozen=True):
    """A job's resource limits. None means unlimited or, in an update, unchanged."""

    memory: int | None = None
    runtime: float | None = None
    num_cpus: int | None = None


class RecoveryOptions(Struct, frozen=True, forbid_unknown_fields=True):
    """How far recovery raises limits, and whether it also retries failures of unknown cause."""

    dry_run: bool = False
    memory_multiplier: Multiplier = 1.5
    runtime_multiplier: Multiplier = 1.5
    retry_unknown: bool = False


class Classification(Struct, frozen=True):
    """A triage verdict: retry or fail one job, or one group of jobs with similar errors."""

    action: Literal["retry", "fail"]
    job_id: Annotated[int, Meta(ge=0, le=10**18 - 1)] | None = None
    group: _Text | None = None
    memory: _Text | None = None
    runtime: _Text | None = None
    reason: _Text | None = None
    confidence: Annotated[float, Meta(ge=0, le=1)] | None = None


class JobReset(View, frozen=True):
    """A job that was reset, and why."""

    id: int
    name: str
    reason: str


class Reset(View, frozen=True):
    """The jobs that a reset or a reinitialization sent back to run again."""

    workflow_id: int
    run_id: int
    jobs: list[JobReset]
    dry_run: bool = False
    removed: list[str] = []


class Diagnosed(View, frozen=True):
    """A failed job's cause, with the changes to its limits or the reason it is left alone."""

    id: int
    name: str
    cause: Cause
    changes: list[str]  # Such as "memory 8g -> 12g".
    advice: str | None = None  # Why it is left alone, if it is.


class Recovery(View, frozen=True):
    """The jobs that a recovery retried, and those that it left alone."""

    workflow_id: int
    dry_run: bool
    orphans: int
    retried: list[Diagnosed]
    left_alone: list[Diagnosed]


class VerdictView(View, frozen=True):
    """A recorded triage verdict, with the outcome of its retry."""

    job_id: int
    name: str
    attempt_id: int
    group: str
    action: str
    by: str
    reason: str | None
    confidence: float | None
    changes: str
    time: datetime
    outcome: str | None  # Of a retry: pending, completed, or the cause of its failure.


class Group(View, frozen=True):
    """A group of pending_failed jobs with similar errors."""

    id: str
    count: int
    error: str
    exit_code: int | None
    hint: str
    stderr_tail: list[str]
    job_ids: list[int]
    job_names: list[str]
    flagged: int  # Jobs whose last verdict left them for a person.
    peak_memory_bytes: int | None
    duration_secs: float | None
    cpu_secs: float | None
    earlier_verdicts: list[VerdictView]


class Resolution(View, frozen=True):
    """What a triage verdict did to one job."""

    job_id: int | None
    name: str | None
    result: Literal["retried", "failed", "flagged", "refused"]
    message: str


class Usage(View, frozen=True):
    """The resources that a job used, beside its limits."""

    id: int
    name: str
    status: str
    cause: Cause | None
    num_cpus: int
    memory_limit_bytes: int | None
    peak_memory_bytes: int | None
    timeout_secs: float | None
    duration_secs: float | None
    cpu_secs: float | None
