"""Turns functions into the actions of an agent."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator
from typing import IO, Any, TypeVar

from orch._calling import invoke, log_failure, set_variables
from orch._errors import ActionNotSupported, AgentError, InvalidRequest

F = TypeVar("F", bound=Callable[..., Any])

_LIST_ACTIONS = "_actions"
_ADDED_BY_ASK = ("message", "prompt")
_TYPES: dict[object, str] = {
    bool: "boolean",
    int: "integer",
    float: "number",
    str: "string",
    list: "array",
    dict: "object",
}


class Agent:
    """An agent program, which works with or without `persistent = true`.

        agent = orch.Agent()

        @agent.action
        def add(a: int, b: int) -> int:
            return a + b

        agent.run()

    The keys of the payload are the arguments, and what an action returns is the reply's data. While
    an action runs, `request` is the whole request. What it prints goes to the attempt's log.
    """

    def __init__(self, *actions: Callable[..., Any]) -> None:
        self.request: dict[str, Any] = {}
        self._actions = {one.__name__: _Action(one) for one in actions}

    def action(self, function: F) -> F:
        """Add a function as the action of its name, and return it unchanged."""
        self._actions[function.__name__] = _Action(function)
        return function

    def actions(self) -> list[dict[str, Any]]:
        """Return each action's name, description and schema, as `orch agents actions` shows."""
        return [{"name": name, **one.described()} for name, one in self._actions.items()]

    def run(self) -> None:
        """Answer the requests on stdin, until that is closed."""
        import json

        sys.stdout.flush()
        with open(os.dup(0), "rb") as requests, open(os.dup(1), "wb") as replies:
            os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
            os.dup2(2, 1)
            for request in _requests(requests):
                response = self.answer(request)
                try:
                    line = json.dumps(response, allow_nan=False, default=_plain)
                except (TypeError, ValueError) as error:
                    line = json.dumps(
                        _refusal(request, AgentError(f"Its value is not JSON: {error}"))
                    )
                sys.stdout.flush()
                replies.write(line.encode() + b"\n")
                replies.flush()

    def answer(self, request: dict[str, Any]) -> dict[str, Any]:
        """Return the response to one request. A unit test can call this."""
        self.request, name = request, request.get("action")
        set_variables(request.get("variables", {}))
        if name != _LIST_ACTIONS and name not in self._actions:
            unknown = ActionNotSupported(f"There is no action {name!r}.")
            return {**_refusal(request, unknown), "actions": list(self._actions)}
        try:
            action = self._actions.get(name)
            data = action.perform(request.get("payload")) if action else self.actions()
        except AgentError as error:
            return _refusal(request, error)
        except Exception as error:
            return _refusal(request, AgentError(log_failure(error)))
        result = {"output_type": "text" if isinstance(data, str) else "json", "data": data}
        return {
            "request_id": request.get("request_id"),
            "status": "success",
            "code": 0,
            "result": result,
        }


class _Action:
    """A function, with what its signature says of the payload."""

    def __init__(self, function: Callable[..., Any]) -> None:
        import inspect
        import typing

        self._function = function
        self._signature = inspect.signature(function)
        self._description = inspect.getdoc(function) or ""
        try:
            hints = typing.get_type_hints(function)
        except (NameError, TypeError):
            hints = {}
        named = [
            p
            for p in self._signature.parameters.values()
            if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        ]
        self._types = {
            p.name: _TYPES.get(typing.get_origin(hints.get(p.name)) or hints.get(p.name))
            for p in named
        }
        self._required = [p.name for p in named if p.default is p.empty]

    def described(self) -> dict[str, Any]:
        properties = {name: {"type": kind} if kind else {} for name, kind in self._types.items()}
        schema = {"type": "object", "properties": properties, "required": self._required}
        return {"description": self._description, "input_schema": schema}

    def perform(self, payload: Any) -> Any:
        if not isinstance(payload := {} if payload is None else payload, dict):
            raise InvalidRequest("The payload must be an object.")
        given = {
            key: self._checked(key, value)
            for key, value in payload.items()
            if key in self._types or key not in _ADDED_BY_ASK
        }
        try:
            self._signature.bind(**given)
        except TypeError as error:
            takes = ", ".join(self._types) or "nothing"
            raise InvalidRequest(f"The payload is not valid: {error}. It takes {takes}.") from None
        return invoke(self._function, (), given)

    def _checked(self, key: str, value: Any) -> Any:
        """Check a value against its parameter's type. A rule's regex gives a number as text."""
        wanted, found = self._types.get(key), _TYPES.get(type(value))
        if wanted in (None, found) or (wanted, found) == ("number", "integer"):
            return value
        try:
            if found == "string" and wanted in ("integer", "number"):
                return int(value) if wanted == "integer" else float(value)
        except ValueError:
            pass
        raise InvalidRequest(f"The payload's {key!r} must be of type {wanted}.")


def _requests(stream: IO[bytes]) -> Iterator[dict[str, Any]]:
    """Yield each request. One that a person has typed may take several lines."""
    import json

    text = b""
    for line in stream:
        try:
            request = json.loads(text := text + line)
        except ValueError:
            continue
        text = b""
        yield request if isinstance(request, dict) else {}
    if text.strip():
        sys.exit("The request on stdin is not JSON.")


def _refusal(request: dict[str, Any], error: AgentError) -> dict[str, Any]:
    wait = {} if error.retry_after is None else {"retry_after_ms": error.retry_after * 1000}
    response = {"request_id": request.get("request_id"), "status": "error", "code": error.code}
    return {**response, "error": str(error) or type(error).__name__, **wait}


def _plain(value: Any) -> Any:
    import dataclasses

    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.asdict(value)
    raise TypeError(f"it holds a {type(value).__name__}")
