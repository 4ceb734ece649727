"""The keys of a workflow file. Some records are stored as JSON, so fields are only ever added."""

from typing import Annotated, Any, ClassVar, Literal

from msgspec import Struct

from orchestrator.spec.values import (
    Count,
    Duration,
    ExitCode,
    FailureCode,
    Filled,
    Function,
    Identifier,
    Label,
    LogSize,
    Multiplier,
    Name,
    Positive,
    Priority,
    Regex,
    Seconds,
    SignalName,
    Size,
    Timeout,
)
from protocol.status import WorkKind

Trigger = Literal[  # Actions that are due together run in this order.
    "on_workflow_start",
    "on_worker_start",
    "on_jobs_complete",
    "on_jobs_ready",
    "on_workflow_complete",
    "on_worker_complete",
]


class Record(Struct, frozen=True, omit_defaults=True):
    """The base of every mapping in a workflow file."""

    IGNORED: ClassVar[tuple[str, ...]] = ()  # Patterns for Torc's keys that we do not act on.
    ALIASES: ClassVar[dict[str, str]] = {}
    HIDDEN: ClassVar[tuple[str, ...]] = ()  # Fields that a file may name only by their alias.
    SHORT_FORM: ClassVar[str | None] = None  # The field that a lone value stands for.


class Stdio(Record, frozen=True):
    """Where a job's stdout and stderr are written."""

    SHORT_FORM = "mode"

    mode: Literal["separate", "combined", "no_stdout", "no_stderr", "none"] = "separate"
    delete_on_success: bool = False


class Operational:
    """Marks a job key that bears on how the job is run, but not on what it produces.

    `reinitialize` runs a job again when any stored key has changed, except one with this mark.
    """


class RetrySpec(Record, frozen=True):
    """A job's own retry settings, with the same keys and defaults as an agent's."""

    max_attempts: Positive = 3
    initial_backoff_ms: Count = 500
    max_backoff_ms: Count | None = None  # 5,000, or the first wait if that is longer.
    jitter: bool = False


class JobOptions(Record, frozen=True, kw_only=True):
    """The job keys that are stored just as they are written. This is the place for a new one.

    Both JobSpec and the stored JobPolicy inherit these fields, so a key that is declared here is
    read, swept, stored, copied by `rerun` and compared by `reinitialize` with no further code.
    """

    retry: Annotated[RetrySpec | None, Operational] = None
    retries: Annotated[Count | None, Operational] = None
    strict: bool | None = None  # None means as its workflow says.
    max_log_size: Annotated[LogSize | None, Operational] = None
    result: Literal["text", "lines", "json"] | None = None
    condition: Filled | None = None  # It is written as `if`.
    for_each: Any = None  # Once it is loaded, a list or the text of one reference to a result.
    max_parallel: Annotated[Positive | None, Operational] = None
    approval: Filled | None = None
    cache: Annotated[bool | None, Operational] = None  # None means as its workflow says.
    python: Function | None = None
    args: Any = None
    kwargs: dict[str, Any] | None = None
    interpreter: Filled | None = None
    code_version: str | None = None  # It counts for the cache, which cannot see a function's code.
    check: Filled | None = None
    max_rounds: Annotated[Positive | None, Operational] = None
    worktree: bool | None = None

    @property
    def names_retries(self) -> bool:
        """Return whether the job sets `retry` or `retries` itself."""
        return self.retry is not None or self.retries is not None


class JobDefaults(Record, frozen=True):
    """A workflow's default values, for jobs that do not set their own."""

    retry: RetrySpec | None = None
    retries: Count | None = None
    timeout_secs: Timeout | None = None
    circuit: Name | None = None


class JobSpec(JobOptions, frozen=True):
    """One entry of `jobs`."""

    ALIASES: ClassVar[dict[str, str]] = {"if": "condition"}
    HIDDEN = ("condition",)

    name: Name
    command: Filled = ""
    agent: Name | None = None
    action: Name | None = None
    payload: Any = None
    circuit: Name | None = None
    invocation_script: str | None = None
    depends_on: tuple[str, ...] = ()
    depends_on_regexes: tuple[str, ...] = ()
    input_files: tuple[str, ...] = ()
    input_file_regexes: tuple[str, ...] = ()
    output_files: tuple[str, ...] = ()
    output_file_regexes: tuple[str, ...] = ()
    input_user_data: tuple[str, ...] = ()
    input_user_data_regexes: tuple[str, ...] = ()
    output_user_data: tuple[str, ...] = ()
    output_user_data_regexes: tuple[str, ...] = ()
    resource_requirements: str | None = None
    failure_handler: str | None = None
    scheduler: str | None = None
    cancel_on_blocking_job_failure: bool = True
    supports_termination: bool = False
    priority: Priority = 0
    env: dict[Identifier, str] | None = None
    stdio: Stdio | None = None
    timeout_secs: Timeout | None = None
    max_lost_attempts: Count = 3
    disabled: bool = False
    pty: bool = False
    idle_timeout_secs: Timeout | None = None
    profile: Name | None = None
    prompt: Filled | None = None  # A stored prompt's name or, failing that, the text.
    prompt_text: Filled | None = None
    workspace: Filled | None = None
    share_workspace: bool = False
    always: bool = False
    allow_failure: bool = False
    labels: tuple[Label, ...] = ()

    @property
    def kind(self) -> WorkKind:
        if self.agent:
            return WorkKind.AGENT_CALL
        if self.python:
            return WorkKind.PYTHON
        if self.approval:
            return WorkKind.APPROVAL
        return WorkKind.PROMPT if self.profile else WorkKind.COMMAND

    @property
    def what(self) -> str:
        """Return a line that shows what the job runs."""
        if self.agent:
            return f"{self.agent} {self.action}"
        return (
            self.command
            or self.python
            or self.approval
            or f"{self.profile}: {self.prompt or self.prompt_text}"
        )


class FileSpec(Record, frozen=True):
    """A named file that jobs read or write."""

    IGNORED = ("identifier", "st_mtime")

    name: Name
    path: Filled


class UserDataSpec(Record, frozen=True):
    """A named JSON value that jobs pass to each other."""

    name: Name | None = None
    data: Any = None
    is_ephemeral: bool = False


class Resources(Record, frozen=True):
    """A named set of resource requirements."""

    name: Name
    num_cpus: Count = 1
    memory: Size = 0
    num_gpus: Count = 0
    num_nodes: Positive = 1
    runtime: Duration | None = None


class Rule(Record, frozen=True):
    """One rule of a failure handler: which failures it matches, and how they are retried."""

    exit_codes: tuple[ExitCode, ...] = ()
    match_all_exit_codes: bool = False
    max_retries: Count = 3
    recovery_script: Filled | None = None
    recovery_timeout_secs: Timeout = 300
    initial_backoff_ms: Count = 0
    max_backoff_ms: Count | None = None
    causes: tuple[Literal["oom", "timeout", "lost", "signal", "unknown"], ...] = ()
    stderr_matches: tuple[Regex, ...] = ()
    memory_multiplier: Multiplier | None = None
    runtime_multiplier: Multiplier | None = None

    @property
    def is_specific(self) -> bool:
        """Return whether the rule names exit codes, causes or stderr patterns to match."""
        return bool(self.exit_codes or self.causes or self.stderr_matches)


class FailureHandler(Record, frozen=True):
    """A named list of rules for retrying failed jobs."""

    name: Name
    rules: tuple[Rule, ...]


class Scheduler(Record, frozen=True):
    """The settings for one kind of Slurm allocation."""

    IGNORED = ("serialize_allocations",)
    ALIASES: ClassVar[dict[str, str]] = {"num_nodes": "nodes"}

    name: Name | None = None
    account: Name | None = None
    partition: Name | None = None
    nodes: Positive = 1
    walltime: Name = "01:00:00"
    mem: Name | None = None
    gres: Name | None = None
    qos: Name | None = None
    ntasks_per_node: Positive | None = None
    tmp: Name | None = None
    extra: str | None = None


class Action(Record, frozen=True):
    """Commands to run, or allocations to request, when a trigger fires."""

    IGNORED = ("persistent",)

    trigger_type: Trigger
    action_type: Literal["run_commands", "schedule_nodes"]
    jobs: tuple[str, ...] = ()
    job_name_regexes: tuple[str, ...] = ()
    commands: tuple[Filled, ...] = ()
    timeout_secs: Timeout | None = None
    scheduler: str | None = None
    scheduler_type: Literal["slurm", "local"] = "slurm"
    num_allocations: Count = 1
    start_one_worker_per_node: bool = False
    max_parallel_jobs: Positive | None = None


class JobMonitor(Record, frozen=True):
    """The `jobs` key of `resource_monitor`, which overrides the same two keys beside it."""

    enabled: bool = False
    granularity: Literal["summary", "time_series"] = "summary"


class ResourceMonitor(Record, frozen=True):
    """Whether and how often jobs' CPU and memory use is sampled."""

    IGNORED = (
        "generate_plots",
        "metrics",
        "compute_node",
        "flush_interval_seconds",
        "live_monitoring",
    )

    enabled: bool = False
    granularity: Literal["summary", "time_series"] = "summary"
    sample_interval_seconds: Timeout = 10
    jobs: JobMonitor | None = None


class ExecutionConfig(Record, frozen=True):
    """How a workflow's jobs are limited, stopped and logged."""

    IGNORED = (
        "sigkill_headroom_seconds",
        "staggered_start",
        "srun_*",
        "enable_cpu_bind",
        "job_stdio_overrides",
    )

    limit_resources: bool = True
    termination_signal: SignalName = "SIGTERM"
    sigterm_lead_seconds: Seconds | None = None
    timeout_exit_code: FailureCode = 152
    oom_exit_code: FailureCode = 137
    stdio: Stdio = Stdio()
    mode: Literal["direct", "slurm", "auto"] = "direct"


class DynamicJobs(Record, frozen=True):
    """The bound on jobs that add jobs."""

    max_iterations: Positive = 1_000


class WorkflowSpec(Record, frozen=True):
    """A workflow's top-level keys. Its lists of records are read separately, one at a time."""

    IGNORED = (
        "compute_node_*",
        "jobs_sort_method",
        "enable_ro_crate",
        "access_groups",
        "slurm_config",
        "use_srun",
        "srun_*",
        "enable_cpu_bind",
        "limit_resources",
        "$schema",
    )

    name: Name
    user: Name | None = None
    description: str | None = None
    project: Name | None = None
    metadata: Any = None
    env: dict[Identifier, str] | None = None
    use_pending_failed: bool = False
    resource_monitor: ResourceMonitor = ResourceMonitor()
    execution_config: ExecutionConfig = ExecutionConfig()
    slurm_defaults: dict[Name, str] | None = None
    job_defaults: JobDefaults = JobDefaults()
    strict: bool = False
    cache: bool = False
    dynamic_jobs: DynamicJobs = DynamicJobs()
    max_log_size: LogSize | None = None


SHELL_KEYS = (
    ("jobs", "command"),
    ("jobs", "invocation_script"),
    ("jobs", "check"),
    ("failure_handlers", "rules", "recovery_script"),
    ("actions", "commands"),
)
"""The keys that lead to each kind of shell text in a workflow file."""
