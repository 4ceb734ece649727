"""A run is a job as the history shows it, whatever its kind."""

from datetime import datetime
from typing import Any, Literal

from msgspec import Struct

from protocol.ai_runs import CheckResult, Tokens
from protocol.prompts import Count, Line, Seconds, Text
from protocol.status import Cause, Reason, WorkKind
from protocol.views import View

Trigger = Literal["manual", "schedule", "api", "retry"]
RunStatus = Literal[  # The column jobs.run_status works these out.
    "queued",
    "retrying",
    "dispatched",
    "running",
    "completed",
    "failed",
    "canceled",
    "killed",
    "timeout",
    "skipped",
    "pending_failed",
]
# A minus before the key makes the order descending.
RunOrder = Literal[
    "name", "-name", "started", "-started", "duration", "-duration", "memory", "-memory"
]


class Work(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One job: a command, a profile with a prompt or a text, or an agent with an action."""

    command: Text | None = None
    pty: bool = False
    profile: Line | None = None
    prompt: Line | None = None
    text: Text | None = None
    agent: Line | None = None
    action: Line | None = None
    payload: Any = None
    workspace: Line | None = None
    share_workspace: bool = False
    timeout_secs: Seconds | None = None
    idle_timeout_secs: Seconds | None = None
    check: Line | None = None
    max_rounds: Count | None = None
    worktree: bool | None = None


class RunRequest(Work, frozen=True, kw_only=True):
    """A one-off run: a command, a profile with a prompt or a text, or an agent with an action."""

    name: Line | None = None


class RunView(View, frozen=True):
    """A job as the history shows it, with its latest attempt. In a list, long texts are cut."""

    id: int
    status: RunStatus
    name: str
    prompt: str | None
    profile: str | None
    trigger: Trigger
    workspace: str
    started_at: datetime | None
    duration_secs: float | None
    exit_code: int | None
    cpu_secs: float | None
    peak_memory_bytes: int | None
    ended_at: datetime | None
    created_at: datetime
    cause: Cause | None
    note: str | None
    attempt_id: int
    command: str
    prompt_text: str | None
    pty: bool
    agent: str | None
    schedule: str | None
    scheduled_for: datetime | None
    rerun_of: int | None
    workflow_id: int
    workflow: str | None  # The workflow's name, unless this run is the whole workflow.
    num_cpus: int
    memory_limit_bytes: int | None
    timeout_secs: float | None
    reason: Reason | None = None
    kind: WorkKind = WorkKind.COMMAND
    # The rest is for a prompt. Tokens, cost and denials cover all of its attempts that have ended.
    fallback_from: str | None = None  # The profile that it names, if `profile` is a fallback.
    tool: str | None = None
    access: str | None = None
    session_id: str | None = None
    tokens: Tokens | None = None
    cost_usd: float | None = None
    denied: tuple[str, ...] = ()
    branch: str | None = None
    check: CheckResult | None = None
    answer: str | None = None


class RunPage(View, frozen=True):
    """A page of runs. For the next page, pass `next_cursor` as `cursor`."""

    items: list[RunView]
    next_cursor: str | None


class Sample(View, frozen=True):
    """An attempt's CPU use, memory and log sizes at one heartbeat."""

    time: datetime
    cpu_secs: float  # Since the attempt began.
    cpu_percent: float  # Of one core, since the sample before.
    memory_bytes: int
    stdout_offset: int
    stderr_offset: int
