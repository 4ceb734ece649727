"""What the doors show. These are the JSON that users rely on, so fields are only ever added."""

from datetime import UTC, datetime
from typing import Any

from msgspec import Struct

from protocol.agents import AgentError, Health
from protocol.status import Cause, JobStatus, Reason, WorkflowState, WorkKind


class View(Struct, frozen=True):
    pass


class WorkflowView(View, frozen=True):
    id: int
    name: str
    run_id: int
    complete: bool  # All its jobs are final.
    counts: dict[str, int]
    total: int
    state: WorkflowState
    settled: bool  # Nothing more happens to it until someone acts.
    failed_actions: int
    is_direct: bool  # It is the plan of one call to an agent.
    on_slurm: bool
    max_parallel: int | None
    folder: str
    output_dir: str
    created_at: datetime
    started_at: datetime | None
    ended_at: datetime | None

    def count(self, *statuses: JobStatus) -> int:
        return sum(self.counts.get(status.label, 0) for status in statuses)


class JobView(View, frozen=True):
    """A job, with the figures of its latest attempt."""

    id: int
    name: str
    status: str
    attempt_id: int
    exit_code: int | None
    cause: Cause | None
    note: str | None
    workflow_id: int
    hook: str | None
    agent: str | None
    circuit: str | None
    command: str
    priority: int
    failure_handler_id: int | None
    not_before: datetime | None
    started_at: datetime | None
    ended_at: datetime | None
    duration_secs: float | None
    cpu_secs: float | None
    peak_memory_bytes: int | None
    stdout: str | None
    stderr: str | None
    runner: str | None
    runner_stderr: str | None  # The end of it, as its runner sent it.
    reason: Reason | None = None
    kind: WorkKind = WorkKind.COMMAND

    @property
    def job_status(self) -> JobStatus:
        return JobStatus.named(self.status)


class AttemptView(View, frozen=True):
    attempt_id: int
    run_id: int
    exit_code: int | None
    cause: Cause | None
    error: str | None
    started_at: datetime
    ended_at: datetime | None
    duration_secs: float | None
    cpu_secs: float | None
    peak_memory_bytes: int | None
    stdout: str | None
    stderr: str | None
    runner: str | None
    runner_stderr: str | None  # The end of it, as its runner sent it.


class Event(View, frozen=True):
    id: int
    type: str
    time: datetime
    payload: dict[str, Any]

    @classmethod
    def gap(cls, after: int, pruned_through: int) -> "Event":
        return cls(after, "events_pruned", datetime.now(UTC), {"pruned_through": pruned_through})


class Explanation(View, frozen=True):
    id: int
    name: str
    status: str
    reason: str
    waiting_for: list[JobView]
    caused_by: list[JobView]
    attempts: list[AttemptView]
    stderr_tail: list[str]


class OutlinedJob(View, frozen=True):
    name: str
    command: str
    depends_on: list[str]


class Outline(View, frozen=True):
    name: str
    jobs: list[OutlinedJob]
    warnings: list[str] = []


class UserData(View, frozen=True):
    id: int
    workflow_id: int
    name: str | None
    data: Any


class LogSlice(View, frozen=True):
    path: str
    text: str
    offset: int
    next_offset: int
    size: int


class HealthView(View, frozen=True):
    agent_id: str
    health: Health
    consecutive_failures: int
    last_failure_at: datetime | None
    last_success_at: datetime | None
    circuit_open_until: datetime | None


class TaskView(View, frozen=True):
    id: str
    agent_id: str
    status: str
    history: list[str]
    last_error: AgentError | None
    action: str
    name: str
    attempt_id: int
    job_id: int
    workflow_id: int
    plan_id: str


class PlanView(View, frozen=True):
    id: str
    status: str
    tasks: list[TaskView]
    history: list[str]
    error: AgentError | None
    workflow_id: int
    correlation_id: str


class Problem(View, frozen=True):
    """The one shape that an error has in JSON."""

    code: str
    message: str
    details: dict[str, Any] | None = None


class Answer(View, frozen=True):
    """What the caller of an agent gets."""

    api_version: str
    correlation_id: str
    status: str
    plan_id: str | None
    output: Any
    error: Problem | None


class JobPage(View, frozen=True):
    items: list[JobView]
    next_cursor: str | None


class HandlerView(View, frozen=True):
    id: int
    workflow_id: int
    name: str
    rules: str  # As in Torc, JSON inside a string.


class SupervisorView(View, frozen=True):
    running: bool  # A long-running one. `lease_pid` may be an `orch run` that stands in.
    pid: int | None
    started_at: datetime | None
    slots: int | None
    standby_pids: list[int]
    epoch: int
    lease_pid: int | None
    running_jobs: int
    stopped_on_request: bool
    version: str | None = None  # That of the running supervisor.
    client_version: str | None = None  # That of the orch that gave this answer.


class Replaced(View, frozen=True):
    """A process of an older orch that an upgrade has ended."""

    kind: str
    version: str
    pid: int
    new_pid: int | None  # That of the daemon that does its work now.


class Upgrade(View, frozen=True):
    version: str
    database_format: int
    replaced: list[Replaced]


class Pruned(View, frozen=True):
    workflows: list[int]
    dry_run: bool


class Backup(View, frozen=True):
    path: str
    size: int


class Check(View, frozen=True):
    name: str
    status: str  # ok, warning or error
    message: str


class Diagnosis(View, frozen=True):
    ok: bool
    checks: list[Check]
    version: str | None = None


class Failure(View, frozen=True):
    error: Problem
