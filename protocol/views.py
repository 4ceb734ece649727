"""The records that the CLI, HTTP and MCP interfaces return.

Users rely on this JSON, so fields are only ever added.
"""

from datetime import UTC, datetime
from typing import Any

from msgspec import Struct

from protocol.agents import AgentError, Health
from protocol.status import Cause, JobStatus, Reason, WorkflowState, WorkKind


class View(Struct, frozen=True):
    """The base of every record that is shown to users."""


class WorkflowView(View, frozen=True):
    """A workflow's state, with the number of its jobs in each status."""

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
    stalled: str | None = None  # Why it can make no progress, and what to do about that.
    inputs: dict[str, Any] = {}
    after: int | None = None  # The workflow whose end it is still waiting for.
    awaiting_approval: int = 0  # These are among the blocked jobs.
    allowed_failures: int = 0  # These are among the failed and terminated jobs.
    skipped: int = 0  # These are among the disabled jobs.
    cached: int = 0  # These are among the completed jobs.
    duration_secs: float | None = None  # This leaves out the time when none of its jobs ran.
    time_left_secs: float | None = None  # An estimate, while its jobs are running.
    is_one_off: bool = False  # It was made for a single run.

    @property
    def failures(self) -> int:
        """Return how many jobs have failed for good, without `allow_failure`."""
        return self.count(JobStatus.FAILED, JobStatus.TERMINATED) - self.allowed_failures

    def count(self, *statuses: JobStatus) -> int:
        """Return how many of the workflow's jobs have any of these statuses."""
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
    runner_stderr: str | None  # The tail of stderr, as a remote runner sent it.
    reason: Reason | None = None
    kind: WorkKind = WorkKind.COMMAND
    added_by: int | None = None  # The job whose `for_each` or `orch spawn` added it.
    allow_failure: bool = False

    @property
    def job_status(self) -> JobStatus:
        return JobStatus.named(self.status)


class AttemptView(View, frozen=True):
    """One attempt of a job: how it ended, what it used, and where its logs are."""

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
    runner_stderr: str | None  # The tail of stderr, as a remote runner sent it.


class Event(View, frozen=True):
    """One entry of the event log."""

    id: int
    type: str
    time: datetime
    payload: dict[str, Any]

    @classmethod
    def gap(cls, after: int, pruned_through: int) -> "Event":
        """Return the notice that events after `after` have been pruned, up to `pruned_through`."""
        return cls(after, "events_pruned", datetime.now(UTC), {"pruned_through": pruned_through})


class Explanation(View, frozen=True):
    """Why a job has its status: what it is waiting for, or why it failed."""

    id: int
    name: str
    status: str
    reason: str
    waiting_for: list[JobView]
    caused_by: list[JobView]
    attempts: list[AttemptView]
    stderr_tail: list[str]


class OutlinedJob(View, frozen=True):
    """A job's command, and the names of the jobs that it depends on."""

    name: str
    command: str
    depends_on: list[str]
    cached: bool = False  # In a dry run, an earlier success would stand in for it.
    note: str | None = None  # In a dry run, why it would be skipped, or not taken from the cache.


class Outline(View, frozen=True):
    """A workflow's jobs and dependencies, with any warnings about its file."""

    name: str
    jobs: list[OutlinedJob]
    warnings: list[str] = []


class UserData(View, frozen=True):
    """A JSON value that a workflow's jobs pass to each other."""

    id: int
    workflow_id: int
    name: str | None
    data: Any


class LogSlice(View, frozen=True):
    """Part of a log file. To read on, continue from `next_offset`."""

    path: str
    text: str
    offset: int
    next_offset: int
    size: int


class HealthView(View, frozen=True):
    """The health of an agent or a circuit."""

    agent_id: str
    health: Health
    consecutive_failures: int
    last_failure_at: datetime | None
    last_success_at: datetime | None
    circuit_open_until: datetime | None
    recent_calls: int = 0  # The number of attempts that the next three figures cover.
    failure_rate: float | None = None
    latency_p50_ms: float | None = None
    latency_p95_ms: float | None = None
    last_error: str | None = None
    paused: bool = False  # A person has opened it, until `circuit_open_until`.


class CircuitSettings(View, frozen=True):
    """The settings in effect for an agent, a profile or a named circuit."""

    kind: str  # agent, profile or circuit
    settings: dict[str, Any]


class TaskView(View, frozen=True):
    """One call to an agent within a plan."""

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
    """A plan: the agent tasks of one workflow, and their overall status."""

    id: str
    status: str
    tasks: list[TaskView]
    history: list[str]
    error: AgentError | None
    workflow_id: int
    correlation_id: str


class Problem(View, frozen=True):
    """An error's code, message and details. Every error has this shape in JSON."""

    code: str
    message: str
    details: dict[str, Any] | None = None


class TokenUsage(View, frozen=True):
    """The tokens that a plan's tasks have used. A provider or model is null if they differ."""

    input_tokens: int
    output_tokens: int
    provider: str | None
    model: str | None


class Answer(View, frozen=True):
    """The outcome of a call to an agent, or of a message: its output, or an error."""

    api_version: str
    correlation_id: str
    status: str
    plan_id: str | None
    output: Any
    error: Problem | None
    agent_id: str | None = None  # The agent that answered, which may be a fallback.
    workflow_id: int | None = None
    usage: TokenUsage | None = None


class JobPage(View, frozen=True):
    """A page of jobs. For the next page, pass `next_cursor` as `cursor`."""

    items: list[JobView]
    next_cursor: str | None


class HandlerView(View, frozen=True):
    """A workflow's failure handler."""

    id: int
    workflow_id: int
    name: str
    rules: str  # As in Torc, JSON inside a string.


class SupervisorView(View, frozen=True):
    """The status of the supervisor, the process that schedules and runs jobs."""

    running: bool  # Whether a daemon runs. If not, `lease_pid` may be an `orch run` standing in.
    pid: int | None
    started_at: datetime | None
    slots: int | None
    standby_pids: list[int]
    epoch: int
    lease_pid: int | None
    running_jobs: int
    stopped_on_request: bool
    version: str | None = None  # The version of the running supervisor.
    client_version: str | None = None  # The version of the orch that gave this answer.


class Replaced(View, frozen=True):
    """A process of an older orch that an upgrade has ended."""

    kind: str
    version: str
    pid: int
    new_pid: int | None  # The pid of the daemon that replaced it.


class Upgrade(View, frozen=True):
    """The result of an upgrade, with the older processes that it replaced."""

    version: str
    database_format: int
    replaced: list[Replaced]


class Pruned(View, frozen=True):
    """The ids of the workflows that were pruned or, in a dry run, would be."""

    workflows: list[int]
    dry_run: bool


class Backup(View, frozen=True):
    """The path and size in bytes of a copy of the database."""

    path: str
    size: int


class Check(View, frozen=True):
    """The result of one of the checks that `orch doctor` makes."""

    name: str
    status: str  # ok, warning or error
    message: str


class Diagnosis(View, frozen=True):
    """The results of all the checks that `orch doctor` makes."""

    ok: bool
    checks: list[Check]
    version: str | None = None


class Failure(View, frozen=True):
    """The body of an error response."""

    error: Problem
