"""The settings, their defaults, and what follows from them."""

import os
import re
import sys
from collections.abc import Collection
from enum import StrEnum
from fnmatch import fnmatchcase
from itertools import product
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, field, structs

from protocol.agents import ErrorClass
from protocol.errors import quoted, suggest

_LARGEST = 2**31 - 1
Positive = Annotated[int, Meta(ge=1, le=_LARGEST)]
Milliseconds = Annotated[int, Meta(ge=0, le=_LARGEST)]
Amount = Annotated[float, Meta(gt=0, le=_LARGEST)]
Share = Annotated[float, Meta(gt=0, le=1)]
WindowSize = Annotated[int, Meta(ge=1, le=1_000)]
Text = Annotated[str, Meta(pattern=r"\S")]
Url = Annotated[str, Meta(pattern="^https?://[^ ]+$")]
Command = Annotated[tuple[str, ...], Meta(min_length=1)]

RUNNER = "runner:local"  # The circuit that counts this machine's own faults.
SLURM = "slurm"  # The circuit of Slurm's own commands.
# -E and -P keep a config.py or an agents/ in the user's folder from shadowing ours.
BUILT_IN = {
    name: (sys.executable, "-E", "-P", "-m", f"agents.{name}")
    for name in ("git_agent", "obsidian_agent", "llm_router_agent")
}
# The program that speaks to an MCP server, for an agent that has `mcp` or `mcp_url`.
MCP_BRIDGE = (sys.executable, "-E", "-P", "-m", "agents.mcp_bridge")
KNOWN_PROVIDERS = {
    "openai": "https://api.openai.com/v1",
    "anthropic": "https://api.anthropic.com/v1",
    "openrouter": "https://openrouter.ai/api/v1",
    "ollama": "http://localhost:11434/v1",
    "lmstudio": "http://localhost:1234/v1",
    "lm_studio": "http://localhost:1234/v1",
}


class Section(Struct, frozen=True):
    """The base of every table in the settings file."""


class Retry(Section, frozen=True):
    """How often an agent's failed calls are retried, and with what backoff."""

    max_attempts: Positive = 3
    initial_backoff_ms: Milliseconds = 500
    max_backoff_ms: Milliseconds = 5_000
    jitter: bool = False
    max_retry_after_ms: Milliseconds = 60_000


class HealthCheck(Section, frozen=True):
    """The command, or the agent's action, that tests an open circuit in place of a real call."""

    command: Command = ()
    action: Text | None = None
    payload: dict[str, Any] = {}
    timeout_secs: Amount | None = None

    def __hash__(self) -> int:
        return hash((self.command, self.action))  # A payload has no hash.


class OutageDetection(Section, frozen=True, kw_only=True):
    """The optional ways in which a breaker notices that an outage has begun or ended."""

    failure_rate: Share | None = None
    window: WindowSize = 20
    health_check: HealthCheck | None = None


class CircuitBreaker(OutageDetection, frozen=True):
    """How many failures in a row open a circuit, and how long it stays open."""

    failure_threshold: Positive = 3
    cooldown_ms: Milliseconds = 60_000
    ignore_codes: tuple[ErrorClass, ...] = ()


class Gate(CircuitBreaker, frozen=True):
    """The circuit breaker, concurrency limit and rate limit that protect one service."""

    max_concurrency: Positive | None = None
    rate_per_minute: Amount | None = None


class Agent(Section, frozen=True):
    """How an agent is started, retried and limited."""

    command: Command = ()
    cwd: Text | None = None
    env: dict[str, str] = {}
    timeout_secs: Amount = 30
    retry: Retry = Retry()
    circuit_breaker: CircuitBreaker = CircuitBreaker()
    max_concurrency: Positive | None = None
    rate_per_minute: Amount | None = None
    repository: Text | None = None  # For git_agent.
    vault: Text | None = None  # For obsidian_agent.
    persistent: bool = False
    idle_secs: Amount = 300
    max_calls: Positive | None = None
    mcp: tuple[str, ...] = ()  # The command of an MCP server.
    mcp_url: Url | None = None
    headers: dict[str, str] = {}  # For mcp_url.
    fallback: tuple[Text, ...] = ()


class JobRetry(Section, frozen=True):
    """The default retry settings for jobs."""

    max_attempts: Positive = 3
    initial_backoff_ms: Milliseconds = 500
    max_backoff_ms: Milliseconds | None = None
    jitter: bool = False


class DefaultJob(Section, frozen=True):
    """The default values for jobs, used when neither the job nor its workflow sets one."""

    retry: JobRetry | None = None
    retries: Annotated[int, Meta(ge=0, le=_LARGEST)] | None = None
    timeout_secs: Amount | None = None
    circuit: Text | None = None


class Jobs(Section, frozen=True):
    default: DefaultJob = DefaultJob()


class Provider(Section, frozen=True):
    """One language model provider."""

    api_key: str | None = None
    base_url: Url | None = None
    model_name: Text | None = None
    api: Literal["openai", "anthropic"] | None = None
    max_tokens: Positive | None = None


class Llm(Section, frozen=True):
    """The language model providers, and the order in which they are tried."""

    default_provider: Text | None = None
    fallback_providers: tuple[Text, ...] = ()
    providers: dict[str, Provider] = {}  # Written as [llm.NAME].


class Route(Section, frozen=True):
    """A rule that sends matching chat messages to one agent and action, or to a workflow."""

    agent: Text = ""
    action: Text = ""
    words: tuple[Text, ...] = ()
    regex: Text | None = None
    payload: dict[str, Any] = {}
    workflow: Text | None = None  # The path of its file.


class Planner(Section, frozen=True):
    """The rules that choose an agent for a chat message."""

    default_agent: Text = "llm_router_agent"
    default_action: Text = "execute"
    rules: tuple[Route, ...] = ()


class Supervisor(Section, frozen=True):
    lease_secs: Annotated[float, Meta(ge=1, le=86_400)] = 15
    local_slots: Annotated[int, Meta(ge=0, le=_LARGEST)] | None = None
    runner_timeout_secs: Annotated[float, Meta(ge=10, le=_LARGEST)] = 60
    stall_secs: Annotated[float, Meta(ge=0.1, le=_LARGEST)] = 10


class Server(Section, frozen=True):
    host: Text = "127.0.0.1"
    port: Annotated[int, Meta(ge=0, le=65_535)] = 8181
    advertise_url: Url | None = None
    allowed_hosts: tuple[Text, ...] = ()
    allowed_origins: tuple[Text, ...] = ()
    tls_cert: Text | None = None
    tls_key: Text | None = None
    send_timeout_secs: Amount = 10

    def advertised(self, own_url: str) -> str:
        """Return the URL at which other hosts reach the server."""
        if self.host in ("0.0.0.0", "::"):
            own_url = re.sub(r"127\.0\.0\.1|\[::1\]", os.uname().nodename, own_url)
        return self.advertise_url or own_url

    def url_on(self, port: int) -> str:
        """Return the URL at which this machine reaches the server, given its port."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        scheme = "https" if self.tls_cert else "http"
        return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"


class Logging(Section, frozen=True):
    format: Literal["text", "json"] = "text"
    level: Literal["debug", "info", "warning", "error"] = "info"
    max_bytes: Positive = 10 << 20
    backups: Annotated[int, Meta(ge=1, le=1_000)] = 5


class Retention(Section, frozen=True):
    """When finished workflows are pruned, and whether their logs go too."""

    older_than: Text | None = None
    delete_logs: bool = False


class Occasion(StrEnum):
    """An event that a notification can be sent for."""

    WORKFLOW_ENDED = "workflow_ended"
    TASK_DEAD_LETTERED = "task_dead_lettered"
    JOB_PENDING_FAILED = "job_pending_failed"
    CIRCUIT_OPENED = "circuit_opened"
    CIRCUIT_CLOSED = "circuit_closed"
    SCHEDULE_FAILED = "schedule_failed"
    BUDGET_REACHED = "budget_reached"
    WORKFLOW_FAILED = "workflow_failed"
    WORKFLOW_STALLED = "workflow_stalled"
    APPROVAL_REQUESTED = "approval_requested"


FIRST_OCCASIONS = (  # Those that orch 0.1.0 had.
    Occasion.WORKFLOW_ENDED,
    Occasion.TASK_DEAD_LETTERED,
    Occasion.JOB_PENDING_FAILED,
    Occasion.CIRCUIT_OPENED,
    Occasion.CIRCUIT_CLOSED,
)
DEFAULT_OCCASIONS = (*FIRST_OCCASIONS, Occasion.SCHEDULE_FAILED, Occasion.BUDGET_REACHED)


class Notification(Section, frozen=True):
    """A webhook or a command to notify of events."""

    name: Text | None = None
    url: Url | None = None
    secret: Text | None = None
    command: Command = ()
    cwd: Text | None = None
    events: tuple[Occasion, ...] = DEFAULT_OCCASIONS
    timeout_secs: Amount = 10
    max_attempts: Positive = 300
    initial_backoff_ms: Positive = 1_000
    workflows: tuple[Text, ...] = ()  # Names or patterns. With none, every workflow counts.
    text_only: bool = False

    def wants(self, occasion: Occasion, workflow_names: Collection[str]) -> bool:
        """Return whether to notify it of an event that concerns workflows with these names.

        If it is limited to some workflows, it gets an event that concerns none only by listing it.
        """
        if occasion not in self.events:
            return False
        if not self.workflows:
            return True
        if not workflow_names:
            return self.events != DEFAULT_OCCASIONS
        pairs = product(workflow_names, self.workflows)
        return any(name == pattern or fnmatchcase(name, pattern) for name, pattern in pairs)


class Program(Section, frozen=True):
    command: Command


class McpServer(Program, frozen=True):
    env: dict[str, str] = {}


class Triage(Section, frozen=True):
    """How failures are classified, and the limits on what an AI may decide."""

    transient_patterns: tuple[Text, ...] = ()
    permanent_patterns: tuple[Text, ...] = ()
    min_confidence: Annotated[float, Meta(ge=0, le=1)] = 0.7
    max_ai_retries: Annotated[int, Meta(ge=0, le=1_000)] = 2
    max_growth: Annotated[float, Meta(ge=1, le=1_000)] = 2
    timeout_secs: Amount = 600
    max_attempts: Positive = 2
    tools: dict[str, Program] = {}
    mcp_servers: dict[str, McpServer] = {}


class Partition(Section, frozen=True):
    """A Slurm partition: the size of each node, and the longest walltime."""

    name: Text
    cpus: Positive
    memory_mb: Positive
    max_walltime_secs: Positive
    gpus: Annotated[int, Meta(ge=0, le=_LARGEST)] = 0
    automatic: bool = True


class Profile(Section, frozen=True):
    """A Slurm cluster profile: the partitions that the cluster has."""

    partitions: tuple[Partition, ...]


class SlurmSettings(Section, frozen=True):
    poll_secs: Amount = 5
    timeout_secs: Amount = 30
    profiles: dict[str, Profile] = {}
    max_queued: Positive = 2  # For each group of jobs.
    max_allocations: Positive | None = None


class Settings(Section, frozen=True):
    """The whole settings file, with the values derived from it."""

    agents: dict[str, Agent] = field(
        default_factory=lambda: {name: Agent(command) for name, command in BUILT_IN.items()}
    )
    circuits: dict[str, Gate] = {}
    llm: Llm = Llm()
    planner: Planner = Planner()
    supervisor: Supervisor = Supervisor()
    triage: Triage = Triage()
    slurm: SlurmSettings = SlurmSettings()
    server: Server = Server()
    logging: Logging = Logging()
    retention: Retention = Retention()
    notifications: tuple[Notification, ...] = ()
    # These four are derived while loading, and cannot be set in the file.
    source: str | None = None
    default_agent: Agent = Agent()
    secrets: frozenset[str] = frozenset()
    unset: dict[str, str] = {}  # For an agent that lacks an environment variable, the message.
    # Keys that were added later come last, so that positional arguments keep their meaning.
    jobs: Jobs = Jobs()
    # This is derived too. It holds each secret by its source, as config.withholding names that.
    secret_sources: dict[str, str] = {}

    def fault_of(self, agent: str) -> str | None:
        """Return why the agent cannot be called, or None if it can."""
        if agent not in self.agents:
            remedy = suggest(agent, self.agents, "See `orch agents`, or add it to them.")
            return f"the settings have no agent {quoted(agent)}.{remedy}"
        return self.unset.get(agent) or self.unset.get("default")

    def gate(self, name: str) -> Gate:
        """Return the breaker and limits for an agent or a named circuit, or else the defaults."""
        if agent := self.agents.get(name):
            return Gate(
                **structs.asdict(agent.circuit_breaker),
                max_concurrency=agent.max_concurrency,
                rate_per_minute=agent.rate_per_minute,
            )
        cooldown_ms = 5_000 if name.startswith("runner:") else 30_000 if name == SLURM else 60_000
        return self.circuits.get(name) or Gate(cooldown_ms=cooldown_ms)

    def fallbacks(self, first: str, current: str) -> tuple[str, ...]:
        """Return the agents that are left to try for a request to `first` that is at `current`."""
        names = self.agents[first].fallback if first in self.agents else ()
        left = names[names.index(current) + 1 :] if current in names else names
        return tuple(name for name in left if not self.fault_of(name))

    def scrubbed(self, text: str, however_short: bool = False) -> str:
        """Return the text with secrets masked.

        A short secret is masked only with `however_short`, and only if it is the whole text.
        """
        for secret in sorted(self.secrets, key=len, reverse=True):
            if (however_short and text == secret) or len(secret) >= SHORTEST_SECRET:
                text = text.replace(secret, MASK)
        return text


DERIVED = ("source", "default_agent", "secrets", "unset", "secret_sources")
MASK = "********"
SOUNDS_SECRET = re.compile("key|token|secret|passw|credential|auth", re.IGNORECASE)
SHORTEST_SECRET = 6  # Masking every "1" would garble the text and give the secret away.


def in_shell(command: str) -> tuple[str, ...]:
    """Return the program and arguments that run a shell command."""
    return "bash", "-c", command


def runner_circuit(runner_id: str | None) -> str:
    """Return the name of a runner's circuit, or of this machine's if there is no id."""
    return f"runner:{runner_id}" if runner_id else RUNNER
