"""What the actors say to each other, and to workers.

A *ticket* is the id of an attempt. A *lane* is the id of a queue: jobs of one workflow that ask
for the same resources, so that one can take another's place without a new decision.
"""

from msgspec import Raw, Struct

from protocol.agents import AgentError, Result
from protocol.status import Cause


class Message(Struct, frozen=True):
    pass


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

    ticket: int
    lane: int
    is_spare: bool  # Claimed ahead: it follows another job of its lane, on the same worker.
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
    follows: int | None = None  # A spare that may start only right after this ticket has succeeded.


class Outcome(Message, frozen=True):
    """How an attempt ended. A worker writes this to its spool before it reports it."""

    ticket: int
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

    ticket: int
    time: float
    cpu_secs: float
    memory: int
    stdout_offset: int
    stderr_offset: int


class Stop(Message, frozen=True):
    ticket: int
    cause: Cause
    at_once: bool


class Report(Message, frozen=True):
    """Everything that an executor holds. A claim that it does not mention is handed back.

    Because a report is a state and not a change, a new supervisor's first one is the same as any
    other, and so is one that has to be recorded again.
    """

    running: dict[int, float]  # When each ticket started.
    spare: list[int]
    ended: list[Outcome]
    wants_work: bool
    serial: int = 0
    seconds_left: float | None = None  # These two are a runner's.
    faults: int = 0
    beats: list[Beat] = []


class Orders(Message, frozen=True):
    """The planner's answer to a report, which is now committed."""

    launches: list[Launch]
    open_lanes: set[int]  # The spares of any other lane are to be handed back.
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
