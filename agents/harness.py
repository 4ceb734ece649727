"""The code shared by the built-in agents: read a request, run its action, write the response."""

import inspect
import os
import sys
import traceback
import typing
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import msgspec
from msgspec import Struct

from config.settings import Llm
from protocol.actions import ActionInfo
from protocol.agents import LIST_ACTIONS, SETTINGS_VARIABLE, Response, Result
from protocol.errors import some

Action = Callable[[Any], Result]

ADDED_BY_ASK = ("message", "prompt")


class Refusal(Exception):
    """The action cannot be done. The code decides whether it is tried again."""

    def __init__(
        self,
        code: int,
        message: str,
        retry_after_ms: float | None = None,
        actions: list[str] | None = None,
    ) -> None:
        super().__init__(message)
        self.code = code
        self.retry_after_ms = retry_after_ms
        self.actions = actions


class Payload(Struct, frozen=True):
    """The base of every action's payload. Used directly, it means that the action takes none."""


class OwnSettings(Struct, frozen=True):
    """The settings that orch passes to a built-in agent."""

    repository: str | None = None
    vault: str | None = None
    timeout_secs: float = 30
    llm: Llm = Llm()


class Asked(Struct, frozen=True):
    """The parts of a request that the built-in agents use."""

    request_id: str
    action: str
    payload: Any = None
    variables: dict[str, str] = {}


def own_settings() -> OwnSettings:
    """Read this agent's settings from the environment."""
    return msgspec.json.decode(os.environ.get(SETTINGS_VARIABLE, "{}"), type=OwnSettings)


def serve(*actions: Action) -> None:
    """Answer each request on stdin with the action that it names, until stdin closes.

    An action is named after its function, whose one parameter's type declares the payload, and
    whose docstring describes it. It finds the attempt's variables in its environment.
    """
    by_name = {action.__name__: action for action in actions}

    def perform(asked: Asked) -> Result:
        with _environment(asked.variables):
            return _perform(asked, by_name)

    answer_requests(perform)


def answer_requests(perform: Callable[[Asked], Result]) -> None:
    """Write one line of response for each request, until stdin closes.

    The two streams are first moved out of reach, so that neither a `print` nor a child process
    can write among the responses or read a request.
    """
    with open(os.dup(0), "rb") as requests, open(os.dup(1), "wb") as responses:
        with open(os.devnull, "rb") as nothing:
            os.dup2(nothing.fileno(), 0)
        os.dup2(2, 1)
        for request in _split(requests):
            response = _respond(request, perform)
            sys.stdout.flush()  # What the action printed belongs in this attempt's log.
            sys.stderr.flush()
            responses.write(response + b"\n")
            responses.flush()


def unknown_action(action: str, names: Iterable[str]) -> Refusal:
    """Return the refusal of an action that is not among the names."""
    known = list(names)
    message = f"There is no action {action!r}. There are: {some(known, 20) or 'none'}."
    return Refusal(501, message, actions=known)


def invalid_payload(action: str, fault: str, keys: Iterable[str]) -> Refusal:
    """Return the refusal of a payload, which names the keys that the action takes."""
    takes = ", ".join(keys) or "nothing"
    return Refusal(400, f"The payload is not valid: {fault}. {action} takes {takes}.")


def _split(stream: BinaryIO) -> Iterator[bytes]:
    """Yield each line. A request that goes on past its line takes the rest of the stream."""
    for line in stream:
        if line.strip():
            yield line + stream.read() if _is_unfinished(line) else line


def _is_unfinished(line: bytes) -> bool:
    try:
        msgspec.json.decode(line, type=msgspec.Raw)
    except (ValueError, RecursionError) as error:
        return "truncated" in str(error)
    return False


def _respond(request: bytes, perform: Callable[[Asked], Result]) -> bytes:
    request_id = ""
    try:
        asked = _decode(request)
        request_id = asked.request_id
        return msgspec.json.encode(Response(request_id, "success", 0, perform(asked)))
    except Refusal as error:
        refusal = error
    except OSError as error:
        refusal = Refusal(500, str(error))
    except Exception as error:
        traceback.print_exc()
        refusal = Refusal(500, f"The agent failed unexpectedly: {type(error).__name__}: {error}")
    message = str(refusal).encode(errors="backslashreplace").decode()
    return msgspec.json.encode(
        Response(
            request_id,
            "error",
            refusal.code,
            None,
            message,
            refusal.retry_after_ms,
            refusal.actions,
        )
    )


def _decode(request: bytes) -> Asked:
    try:
        return msgspec.json.decode(request, type=Asked)
    except (ValueError, RecursionError) as error:
        raise Refusal(400, f"The request is not valid: {error}") from None


@contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    """Set the variables, and on exit put the whole environment back as it was."""
    before = dict(os.environ)
    try:
        os.environ.update(variables)
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before.items() - os.environ.items())


def _perform(asked: Asked, actions: dict[str, Action]) -> Result:
    if asked.action == LIST_ACTIONS:
        return Result("json", [_describe(action) for action in actions.values()])
    if asked.action not in actions:
        raise unknown_action(asked.action, actions)
    action = actions[asked.action]
    shape = _payload_type(action)
    try:
        given = msgspec.convert({} if asked.payload is None else asked.payload, dict[str, Any])
        if stray := given.keys() - {*shape.__struct_fields__, *ADDED_BY_ASK}:
            raise msgspec.ValidationError(f"Unknown key {min(stray)!r}")
        payload = msgspec.convert(given, shape, strict=False)  # A rule's regex gives only text.
    except msgspec.ValidationError as error:
        raise invalid_payload(asked.action, str(error), shape.__struct_fields__) from None
    return action(payload)


def _payload_type(action: Action) -> type[Payload]:
    shape: type[Payload] = next(iter(typing.get_type_hints(action).values()))
    return shape


def _describe(action: Action) -> ActionInfo:
    shape = _payload_type(action)
    schema = msgspec.json.schema(shape)
    own = schema["$defs"].pop(shape.__name__)
    own = {key: value for key, value in own.items() if key not in ("title", "description")}
    nested = {"$defs": schema["$defs"]} if schema["$defs"] else {}
    return ActionInfo(action.__name__, inspect.getdoc(action) or "", own | nested)
