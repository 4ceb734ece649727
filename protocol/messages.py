"""What the actors say to each other, and to workers.

Messages also travel as JSON: to workers, to runners and into spool files. Processes of an earlier
release may be at the other end, so a field that has been renamed keeps its first name there.
"""

from msgspec import Raw, field

from protocol.agents import AgentError, Result
from protocol.records import Renamable
from protocol.status import Cause


class Message(Renamable, frozen=True):
    """The base of everything that is sent to an actor or a worker."""


class Call(Message, frozen=True):
    """What a claimed job asks of its agent."""

    agent: str
    action: str
    plan_id: str
    task_id: str
    correlation_id: str
    payload: Raw
    context: Raw


class Exchange(Message, frozen=True):
    """A request for a command's stdin, to which its stdout is the reply."""

    agent: str
    request_id: str
    request: str
    most_bytes: int


class Reply(Message, frozen=True):
    agent: str
    request_id: str
    text: str | None = None  # None if the agent never started.


class Launch(Message, frozen=True):
    """All that a worker needs to run one attempt."""

    attempt_row_id: int = field(name="ticket")
    queue_id: int = field(name="lane")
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
    follows: int | None = None  # It may start only right after this attempt has succeeded.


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
    reply: Reply | None = None  # The agent's actor turns this into one of the next two.
    result: Result | None = None
    agent_error: AgentError | None = None
    was_idle: bool = False  # Its timeout was for silence.
    output_tails: tuple[str, ...] = ()  # The planner looks in these for the next.
    met_usage_limit: bool = False


class Beat(Message, frozen=True):
    """A running attempt's heartbeat."""

    attempt_row_id: int = field(name="ticket")
    time: float
    cpu_secs: float
    memory: int
    stdout_offset: int
    stderr_offset: int


class Stop(Message, frozen=True):
    attempt_row_id: int = field(name="ticket")
    cause: Cause
    at_once: bool


class Report(Message, frozen=True):
    """Everything that an executor holds. A claim that it does not mention is handed back.

    Because a report is a state and not a change, a new supervisor's first one is the same as any
    other, and so is one that has to be recorded again.
    """

    running: dict[int, float]  # When each attempt_row_id started.
    prefetched: list[int] = field(name="spare")
    ended: list[Outcome]
    wants_work: bool
    serial: int = 0
    seconds_left: float | None = None  # These two are a runner's.
    faults: int = 0
    beats: list[Beat] = []


class Orders(Message, frozen=True):
    """The planner's answer to a report, which is now committed."""

    launches: list[Launch]
    # Prefetched jobs of any other queue are to be handed back.
    prefetch_queue_ids: set[int] = field(name="open_lanes")
    stop: list[Stop]
    report_within: float
    serial: int  # The report's.
    is_dismissed: bool = False  # A runner's workflow has ended.


class Nudge(Message, frozen=True):
    """Something has changed that no report would tell: a door has committed, say."""


class Leave(Message, frozen=True):
    """Take nothing new, finish what is in hand, and return. Commands that run are left to run."""


class Halt(Message, frozen=True):
    """The host is going away: take nothing new, and stop what runs."""

    at_once: bool


class WindowDue(Message, frozen=True):
    """A schedule's time has come."""

    epoch: int
    serving_since: float  # What fell due before this was missed.


class HostFault(Message, frozen=True):
    """This machine could not start a process."""
