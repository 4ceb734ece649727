"""Reads the inputs that a workflow declares, and gives each its typed value."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import date, timedelta
from typing import Any, Literal

import msgspec
from msgspec import Struct

from orchestrator.spec import values
from orchestrator.spec.binding import Scope, as_table, bind
from orchestrator.spec.late_values import has_marks
from orchestrator.spec.limits import MAX_DEPTH
from orchestrator.spec.schema import Record
from orchestrator.spec.tree import Items, Node, Table, as_text, is_null, members, plain
from protocol.errors import InvalidInput, quoted, some, suggest

InputType = Literal["string", "integer", "number", "boolean", "date", "list"]


class Declaration(Struct, frozen=True):
    """One input, as a form would show it. A default such as `today` is kept as that word."""

    name: str
    type: InputType = "string"
    default: Any = None  # None means that a value must be given.
    choices: list[Any] = []
    description: str | None = None


class InputSpec(Record, frozen=True):
    """One entry of `inputs`, as it is written."""

    type: InputType | None = None
    default: Any = None
    choices: Any = None
    description: str | None = None


def parse_assignments(pairs: Sequence[str]) -> dict[str, str]:
    """Parse each `NAME=VALUE` of a command line. Raises InvalidInput."""
    given: dict[str, str] = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not (name and equals):
            raise InvalidInput(f"--input {_shown(pair)} is not like NAME=VALUE. Write it that way.")
        if name in given:
            raise InvalidInput(
                f"--input gives {_shown(name)} twice. Keep one, and write a list like {name}=a,b."
            )
        given[name] = value
    return given


def read_declarations(root: Table, scope: Scope) -> dict[str, Declaration]:
    """Return the inputs that the workflow declares, and record an error for each fault."""
    node = root.entries.get("inputs")
    table = as_table(node, "inputs", scope) if node and not is_null(node) else None
    if table is None:
        return {}
    return {
        name: _declaration(name, one, Scope(scope.problems, f"input {_shown(name)}"))
        for name, one in table.entries.items()
    }


def resolve(
    declared: Mapping[str, Declaration],
    given: Mapping[str, Any],
    inherited: Mapping[str, Any],
    root: Table,
    scope: Scope,
) -> dict[str, Any]:
    """Return each input's value: the one given, or else its default, or else the one inherited."""
    known = {name: Declaration(name, _type_of(one)) for name, one in inherited.items()}
    known |= declared
    table = root.entries.get("inputs")
    lines = table.key_lines if isinstance(table, Table) else {}
    for name in given:
        if name not in known:
            usual = f"The inputs are {some(list(known), 10)}." if known else "It declares none."
            message = f"unknown input {_shown(name)}.{suggest(name, known, usual)}"
            scope.error(root.line_of("inputs"), message)
    found = {}
    for name, one in known.items():
        own, line = Scope(scope.problems, f"input {quoted(name)}"), lines.get(name, root.line)
        fallback = inherited.get(name) if one.default is None else one.default
        if name not in given and fallback is None:
            own.error(line, f"no value is given. Pass --input {name}=VALUE, or add a default.")
            continue
        try:
            found[name] = _chosen(one, given.get(name, fallback))
        except ValueError as error:
            own.error(line, str(error))
    return found


def _declaration(name: str, node: Node, scope: Scope) -> Declaration:
    try:
        values.identifier(name)
    except ValueError as error:
        scope.error(node.line, f"this {error}")
    table = node if isinstance(node, Table) else Table(node.line, {"default": node})
    written = bind(InputSpec, table, scope)
    default = None if written.default is None else table.entries["default"]
    choices = members(table.entries.get("choices"))
    kind = written.type or _implied_type(default, choices)
    key = "choices"
    try:
        of_each: InputType = "string" if kind == "list" else kind
        allowed = [_typed(of_each, _as_given(one)) for one in choices]
        key, value = "default", default and _as_given(default)
        if default:
            typed = _chosen(Declaration(name, kind, choices=allowed), value)
            value = value if kind == "date" else typed
    except ValueError as error:
        scope.error(table.line_of(key), f"{key}: {error}")
        return Declaration(name, default="")
    return Declaration(name, kind, value, allowed, written.description)


def _as_given(node: Node) -> Any:
    """Return a single value as a command line would give it, so that `007` keeps its zeros."""
    return plain(node) if isinstance(node, Items | Table) else node.text


def _implied_type(default: Node | None, choices: list[Node]) -> InputType:
    """Return the type that the default and the choices share. `3.10` and `007` are strings."""
    if isinstance(default, Items):
        return "list"
    nodes = [default, *choices] if default else []
    types = {_type_of(plain(one)) for one in nodes}
    if types == {"boolean"}:
        return "boolean"
    is_exact = all(as_text(plain(one)) == _as_given(one) for one in nodes)
    if types and is_exact and types <= {"integer", "number"}:
        return "number" if "number" in types else "integer"
    return "string"


def _type_of(value: Any) -> InputType:
    types: dict[type, InputType] = {bool: "boolean", int: "integer", float: "number", list: "list"}
    return types.get(type(value), "string")


def _chosen(declaration: Declaration, given: Any) -> Any:
    value, choices = _typed(declaration.type, given), declaration.choices
    is_list = declaration.type == "list"
    for one in (value if is_list else [value]) if choices else ():
        if (as_text(one) if is_list else one) not in choices:
            texts = [as_text(choice) for choice in choices]
            remedy = suggest(as_text(one), texts)
            raise ValueError(f"{_shown(one)} is not one of {some(texts, 20)}.{remedy}")
    return value


def _typed(kind: InputType, given: Any) -> Any:
    """Convert text from a command line, or check a JSON value. Raises ValueError."""
    _check_sound(given)
    convert, expected = _TYPES[kind]
    value = None
    with suppress(ValueError, RecursionError):
        value = convert(given)
    if value is None:
        raise ValueError(f"{_shown(given)} is not {expected}.")
    _check_sound(value)
    return value


def _check_sound(value: Any, depth: int = 0) -> None:
    """Raise ValueError if the value could not be stored, or passed to a job."""
    if depth > MAX_DEPTH:
        raise ValueError(f"the value is nested more than {MAX_DEPTH} levels deep. Flatten it.")
    if isinstance(value, list | dict):
        for child in [*value, *value.values()] if isinstance(value, dict) else value:
            _check_sound(child, depth + 1)
    elif isinstance(value, str):
        try:
            values.text(value)
        except ValueError as error:
            raise ValueError(f"{_shown(value)} {error}") from None
        if has_marks(value):
            raise ValueError(f"{_shown(value)} holds the invisible character U+2060. Remove it.")


def _shown(value: Any) -> str:
    if isinstance(value, str):
        return quoted(value.encode(errors="replace").decode())
    text = as_text(value)
    return text if len(text) <= 60 else text[:60] + "..."


def _integer(given: Any) -> int | None:
    match = re.fullmatch(r"\s*([-+]?[0-9]{1,18})(\.0*)?\s*", as_text(given))
    return int(match[1]) if match else None


def _number(given: Any) -> float | None:
    text = as_text(given).strip()
    if re.fullmatch(r"[-+]?[0-9]{1,18}", text):
        return int(text)
    return number if math.isfinite(number := float(text)) else None


def _date(given: Any) -> str | None:
    text = as_text(given).strip()
    if (days := {"yesterday": -1, "today": 0, "tomorrow": 1}.get(text.lower())) is not None:
        return (date.today() + timedelta(days)).isoformat()
    return date.fromisoformat(text).isoformat() if re.fullmatch(r"\d+-\d+-\d+", text) else None


def _list(given: Any) -> list[Any] | None:
    if not isinstance(given, str):
        return given if isinstance(given, list) else None
    if not given.lstrip().startswith("["):
        return [item for part in given.split(",") if (item := part.strip())]
    try:
        return msgspec.json.decode(given, type=list[Any])
    except msgspec.DecodeError:
        return None


_TYPES: dict[InputType, tuple[Callable[[Any], Any], str]] = {
    "string": (lambda given: given if isinstance(given, str) else None, "a string. Quote it"),
    "integer": (_integer, "an integer. Give a whole number of at most 18 digits"),
    "number": (_number, "a number. Write it like 3 or 0.25"),
    "boolean": (lambda given: values.boolean(as_text(given)), "a boolean. Give true or false"),
    "date": (_date, "a date. Write it like 2025-01-31, or as today, yesterday or tomorrow"),
    "list": (_list, 'a list. Write it like a,b or as JSON, like ["a", "b"]'),
}
