"""What the actors say to each other, and to workers.

Messages also travel as JSON: to workers, to runners and into spool files. Processes of an earlier
release may be at the other end, so a field that has been renamed keeps its first name there.
"""

from msgspec import Raw, field

from protocol.agents import AgentError, Result
from protocol.ai_runs import Ending
from protocol.records import Renamable
from protocol.status import Cause

# The error of an attempt that is lost because its runner's time ran out begins with this.
OUT_OF_WALLTIME = "its allocation reached its walltime"


class Message(Renamable, frozen=True):
    """The base of everything that is sent to an actor or a worker."""


class Call(Message, frozen=True):
    """The request that a claimed job makes of its agent."""

    agent: str
    action: str
    plan_id: str
    task_id: str
    correlation_id: str
    payload: Raw
    context: Raw


class Exchange(Message, frozen=True):
    """A request to write to a command's stdin. The command's stdout is the reply."""

    agent: str
    request_id: str
    request: str
    most_bytes: int
    action: str = ""


class Pool(Message, frozen=True):
    """Says that a launch's process is persistent: its worker keeps it for later launches."""

    name: str
    key: str  # Only launches with the same key may share a process.
    idle_secs: float
    per_attempt: tuple[str, ...] = ()  # These variables are left out of its environment.
    size: int | None = None  # The most processes that the pool has on one host.
    max_calls: int | None = None
    start_delay: float = 0  # The backoff before a new process is started.
    version: str | None = None  # Its idle processes end when orders no longer list this.
    runs_python: bool = False  # Its process is the library's host of Python functions.


class Reply(Message, frozen=True):
    """The raw output of an agent, before it is parsed."""

    agent: str
    request_id: str
    text: str | None = None  # None if the agent never started.
    has_crashed: bool = False  # It is persistent, and its process ended or had to be ended.
    action: str = ""


Fingerprint = tuple[str, str]  # A file's stamp, which is cheap to read, and its content's digest.


class Recipe(Message, frozen=True):
    """Everything that determines a cached job's result, and the files that the job writes."""

    parts: dict[str, str]  # The digest of its command, of its env, and so on.
    # These are by absolute path. In a launch they hold what is known already, if anything.
    inputs: dict[str, Fingerprint | None]
    outputs: dict[str, Fingerprint | None]


class Share(Message, frozen=True):
    """The part of a runner's resources that one attempt has been given."""

    cpus: int = 1
    nodes: int = 1
    gpus: tuple[str, ...] | None = None  # None if orch does not divide them, and it sees them all.
    as_step: bool = False  # In a Slurm allocation, it is to run as a step of its own.
    declared: tuple[str, ...] = ()  # The variables that its workflow's `env` sets.


class Launch(Message, frozen=True):
    """All that a worker needs to run one attempt."""

    attempt_row_id: int = field(name="ticket")
    queue_id: int = field(name="lane")  # Queues that differ only in memory share one here.
    # It was claimed ahead, to run after another job of its queue on the same worker.
    is_prefetched: bool = field(name="is_spare")
    command: str | tuple[str, ...]  # For bash, or a program and its arguments.
    folder: str
    umask: int | None
    environment: str  # As JSON. Empty if the worker has it from its last launch.
    variables: dict[str, str]
    stdout: str | None
    stderr: str | None
    delete_logs_on_success: bool
    timeout: float | None
    memory: int | None
    stop_signal: str
    grace: float
    exchange: Exchange | None = None
    wants_stderr: bool = False  # If it fails, the outcome is to carry the end of its stderr.
    ends_with_link: bool = False  # Nobody could adopt it, so it is stopped if its runner dies.
    pty: bool = False
    idle_timeout: float | None = None
    prompt: str | None = None
    wants_output: bool = False  # The outcome is to carry the end of both its streams.
    sample_secs: float | None = None
    follows: int | None = None  # The row id of an attempt that must succeed just before this one.
    output_files: tuple[str, ...] = ()  # As stored. It fails if one is missing after it.
    pipes_logs: bool = False  # It writes to pipes, and the worker copies from them to its logs.
    max_log_size: int | None = None
    process_limits: str | None = None  # The submitter's, if they are not the supervisor's.
    result: str | None = None  # How its stdout is read as its result: text, lines or json.
    recipe: Recipe | None = None  # Set if its success is to be cached.
    pool: Pool | None = None
    clears_spool: bool = False  # Everything in its worker's spool has been committed.
    share: Share | None = None  # Set for a runner, which then sets the next two.
    is_in_allocation: bool = False
    is_a_step: bool = False


class Outcome(Message, frozen=True):
    """How an attempt ended. A worker writes this to its spool before it reports it."""

    attempt_row_id: int = field(name="ticket")
    started_at: float
    ended_at: float
    exit_code: int | None = None
    cause: Cause | None = None
    error: str | None = None
    cpu_secs: float | None = None
    peak_memory: int | None = None
    stderr_tail: str = ""
    reply: Reply | None = None  # The agent's actor turns this into `result` or `agent_error`.
    result: Result | None = None
    agent_error: AgentError | None = None
    was_idle: bool = False  # It timed out because it printed nothing for too long.
    output_tails: tuple[str, ...] = ()  # The planner searches these to set `met_usage_limit`.
    met_usage_limit: bool = False
    missing_outputs: tuple[str, ...] = ()
    logs: tuple[str | None, str | None] | None = None  # Set if their usual names were taken.
    met_full_disk: bool = False  # It failed, and the disk of its logs was full.
    result_json: str | None = None
    additions: str | None = None  # The jobs that it spawned, as spec/additions.py encodes them.
    recipe: Recipe | None = None  # With every fingerprint, if its success can be cached.
    spares_health: bool = False  # The caller caused its failure, so no circuit counts it.
    report_json: str | None = None  # What the driver of an AI run reported.
    # The planner sets these two from that report.
    ending: Ending | None = None
    resets_at: float | None = None
    is_in_doubt: bool = False  # Slurm may have ended it, which its runner is to find out.


class Beat(Message, frozen=True):
    """A running attempt's heartbeat."""

    attempt_row_id: int = field(name="ticket")
    time: float
    cpu_secs: float
    memory: int
    stdout_offset: int
    stderr_offset: int


class Stop(Message, frozen=True):
    """An order to stop a running attempt."""

    attempt_row_id: int = field(name="ticket")
    cause: Cause
    at_once: bool


class Report(Message, frozen=True):
    """Everything that an executor holds. A claimed attempt that it omits is handed back.

    A report gives the whole state and not a change. So the first one that a new supervisor gets
    needs no special handling, and neither does one that has to be recorded again.
    """

    running: dict[int, float]  # The start time of each attempt, by its row id.
    prefetched: list[int] = field(name="spare")
    ended: list[Outcome]
    wants_work: bool
    serial: int = 0
    seconds_left: float | None = None  # Only a runner sets this and `faults`.
    faults: int = 0
    beats: list[Beat] = []
    # The attempts that were declined because the disk of their logs is full, with that folder.
    full_folders: dict[int, str] = {}


class Orders(Message, frozen=True):
    """The planner's answer to a report, which is now committed."""

    launches: list[Launch]
    # Prefetched jobs of any other queue are to be handed back.
    prefetch_queue_ids: set[int] = field(name="open_lanes")
    stop: list[Stop]
    report_within: float
    serial: int  # The serial of the report that this answers.
    is_dismissed: bool = False  # A runner's workflow has ended.
    pools: list[str] | None = None  # The versions of the agents' pools that are still wanted.
    is_allocation_busy: bool = False  # Another runner of the same allocation has work.


class Nudge(Message, frozen=True):
    """Tells an actor of a change that no report would show, such as a commit by the CLI or API."""


class Leave(Message, frozen=True):
    """An order to take no new work, finish the current step and return. Commands keep running."""


class Halt(Message, frozen=True):
    """An order to take no new work and stop running commands, because the host is going away."""

    at_once: bool


class WindowDue(Message, frozen=True):
    """A schedule's time has come."""

    epoch: int
    serving_since: float  # What fell due before this was missed.


class HostFault(Message, frozen=True):
    """This machine could not start a process."""

    reason: str = ""
