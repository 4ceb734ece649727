"""The code shared by the built-in agents: read the request, run the action, write the response."""

import os
import sys
import typing
from collections.abc import Callable
from typing import Any

import msgspec
from msgspec import Struct

from config.settings import Llm
from protocol.agents import SETTINGS_VARIABLE, Response, Result

Action = Callable[[Any], Result]

_ADDED_BY_ASK = ("message", "prompt")


class Refusal(Exception):
    """The action cannot be done. The code decides whether it is tried again."""

    def __init__(self, code: int, message: str, retry_after_ms: float | None = None) -> None:
        super().__init__(message)
        self.code = code
        self.retry_after_ms = retry_after_ms


class Payload(Struct, frozen=True):
    """The base of every action's payload. Used directly, it means that the action takes none."""


class OwnSettings(Struct, frozen=True):
    """The settings that orch passes to a built-in agent."""

    repository: str | None = None
    vault: str | None = None
    timeout_secs: float = 30
    llm: Llm = Llm()


class _Asked(Struct, frozen=True):
    request_id: str
    action: str
    payload: Any = None


def own_settings() -> OwnSettings:
    """Read this agent's settings from the environment."""
    return msgspec.json.decode(os.environ.get(SETTINGS_VARIABLE, "{}"), type=OwnSettings)


def serve(*actions: Action) -> None:
    """Read one request from stdin, run the action that it names, and write the response.

    An action is named after its function, whose one parameter's type declares the payload.
    """
    request_id = ""
    try:
        asked = msgspec.json.decode(sys.stdin.buffer.read(), type=_Asked)
        request_id = asked.request_id
        response = Response(request_id, "success", 0, _perform(asked, actions))
    except Refusal as no:
        response = Response(request_id, "error", no.code, None, str(no), no.retry_after_ms)
    except msgspec.DecodeError as error:
        response = Response(request_id, "error", 400, error=f"The request is not valid: {error}")
    except OSError as error:
        response = Response(request_id, "error", 500, error=ascii(str(error))[1:-1])
    sys.stdout.buffer.write(msgspec.json.encode(response) + b"\n")


def _perform(asked: _Asked, actions: tuple[Action, ...]) -> Result:
    by_name = {action.__name__: action for action in actions}
    if asked.action not in by_name:
        raise Refusal(501, f"There is no action {asked.action!r}. There are: {', '.join(by_name)}.")
    action = by_name[asked.action]
    shape = next(iter(typing.get_type_hints(action).values()))
    try:
        given = msgspec.convert({} if asked.payload is None else asked.payload, dict[str, Any])
        if stray := given.keys() - {*shape.__struct_fields__, *_ADDED_BY_ASK}:
            raise msgspec.ValidationError(f"Unknown key {min(stray)!r}")
        payload = msgspec.convert(given, shape, strict=False)  # A rule's regex gives only text.
    except msgspec.ValidationError as error:
        keys = ", ".join(shape.__struct_fields__) or "nothing"
        raise Refusal(
            400, f"The payload is not valid: {error}. {asked.action} takes {keys}."
        ) from None
    return action(payload)
