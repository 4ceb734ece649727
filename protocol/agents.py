"""What an agent reads and writes, and how its failures are classed."""

from enum import StrEnum
from typing import Any

from msgspec import Struct

API_VERSION = "v1"
SETTINGS_VARIABLE = "ORCH_AGENT_SETTINGS"  # How a built-in agent is told its settings, as JSON.
MAX_REPLY_BYTES = 8 << 20
LIST_ACTIONS = "_actions"  # The action with which an agent is asked for its actions.


class Request(Struct, frozen=True):
    """The JSON that an agent reads from stdin."""

    request_id: str
    api_version: str
    tool: str
    action: str
    context: Any
    plan_id: str
    task_id: str
    correlation_id: str
    payload: Any
    # This attempt's variables, such as ORCH_ATTEMPT_ID. A persistent agent gets them only here.
    variables: dict[str, str] = {}


class Result(Struct, frozen=True):
    """The output of an agent's successful call."""

    output_type: Any = None
    data: Any = None
    metadata: Any = None


class Response(Struct, frozen=True, omit_defaults=True):
    """The JSON that an agent writes to stdout."""

    request_id: str
    status: str
    code: int
    result: Result | None = None
    error: Any = None
    retry_after_ms: float | None = None
    actions: list[str] | None = None  # With code 501, the names of the actions that there are.


class ErrorClass(StrEnum):
    """The kind of a failure, which decides whether it is retried."""

    INVALID_REQUEST = "invalid_request"
    ACTION_NOT_SUPPORTED = "action_not_supported"
    TIMEOUT = "timeout"
    IO = "io"
    BACKEND_FAILURE = "backend_failure"
    INTERNAL = "internal"
    AGENT_UNAVAILABLE = "agent_unavailable"  # Its circuit was open, so it was never called.


class AgentError(Struct, frozen=True):
    """Why a call to an agent failed."""

    code: ErrorClass
    message: str
    agent_code: int | None = None  # The code in its response, if it gave one.
    retry_after_ms: float | None = None


def unavailable(agent: str) -> AgentError:
    """Return the error for a call that was rejected because the agent's circuit is open."""
    message = f"Agent '{agent}' is temporarily unavailable due to recent failures."
    return AgentError(ErrorClass.AGENT_UNAVAILABLE, message)


class Health(StrEnum):
    """A circuit's state: healthy, degraded after a recent failure, or unhealthy once opened."""

    HEALTHY = "healthy"
    DEGRADED = "degraded"
    UNHEALTHY = "unhealthy"
