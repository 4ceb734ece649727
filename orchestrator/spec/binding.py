"""Converts a parsed tree to the schema's types, and records an error for each mismatch."""

import types
import typing
from collections.abc import Callable, Collection
from fnmatch import fnmatchcase
from functools import cache, partial
from typing import Annotated, Any, Literal, TypeVar

from msgspec import Struct

from orchestrator.spec import values
from orchestrator.spec.other_tools import pointer_for
from orchestrator.spec.problems import Problems
from orchestrator.spec.schema import Operational, Record
from orchestrator.spec.tree import Node, Scalar, Table, is_null, members, plain, scalars
from protocol.errors import quoted, suggest

R = TypeVar("R", bound=Record)


class Scope(Struct, frozen=True):
    """The record being read, such as `job "train"`, which every message about it names."""

    problems: Problems
    owner: str

    def error(self, line: int, message: str, *, topic: str | None = None) -> None:
        self.problems.error(line, f"{self.owner}: {message}", topic=topic)


# Takes the node, its key and the scope. After noting an error, it returns None.
Reader = Callable[[Node, str, Scope], Any]


def bind(record: type[R], node: Table, scope: Scope, also: Collection[str] = ()) -> R:
    """Read a record from a table. Keys in `also` are allowed, and left for the caller to read."""
    require(record, node, scope)
    return build(record, read_fields(record, node, scope, also))


def build(record: type[R], fields: dict[str, Any]) -> R:
    """Make the record even if required fields had errors, so that checking can go on."""
    return record(**(dict.fromkeys(_required(record), "") | fields))


def require(record: type[Record], node: Table, scope: Scope) -> None:
    """Record an error for each required key that is missing or null."""
    for key in _required(record):
        if key not in node.entries or is_null(node.entries[key]):
            scope.error(node.line, f'the key "{key}" is missing. Add it.')


def read_fields(
    record: type[Record], node: Table, scope: Scope, also: Collection[str] = ()
) -> dict[str, Any]:
    """Return the table's valid fields, converted, and record an error for each of the others."""
    readers = _readers(record)
    fields = {}
    for written, child in node.entries.items():
        key = record.ALIASES.get(written, written)
        if key not in readers or written in record.HIDDEN:
            if key not in also:
                _stray_key(record, key, node.key_lines[key], scope, [*readers, *also])
        elif key != written and key in node.entries and key not in record.HIDDEN:
            scope.error(child.line, f'"{written}" is another name for "{key}". Keep one.')
        elif not is_null(child) and (value := readers[key](child, written, scope)) is not None:
            fields[key] = value
    return fields


def as_table(node: Node, key: str, scope: Scope) -> Table | None:
    """Return the node if it is a mapping. Otherwise record an error and return None."""
    if isinstance(node, Table):
        return node
    scope.error(node.line, f"{key} must be a mapping of keys to values.")
    return None


def _stray_key(record: type[Record], key: str, line: int, scope: Scope, known: list[str]) -> None:
    if any(fnmatchcase(key, pattern) for pattern in record.IGNORED):
        scope.problems.warn(line, f"{quoted(key)} is a Torc setting that orch does not act on.")
    elif key in record.HIDDEN:
        alias = next(alias for alias, field in record.ALIASES.items() if field == key)
        scope.error(line, f'unknown key {quoted(key)}. Did you mean "{alias}"?')
    elif pointer := pointer_for(record, key):
        scope.error(line, f"unknown key {quoted(key)}. {pointer}")
    elif not key.startswith("x-"):
        known = [one for one in (*known, *record.ALIASES) if one not in record.HIDDEN]
        remedy = suggest(key, known, 'Remove it, or start it with "x-" if it is your own.')
        scope.error(line, f"unknown key {quoted(key)}.{remedy}")


@cache
def _required(record: type[Record]) -> tuple[str, ...]:
    fields = record.__struct_fields__
    return fields[: len(fields) - len(record.__struct_defaults__)]


@cache
def _readers(record: type[Record]) -> dict[str, Reader]:
    hints = typing.get_type_hints(record, include_extras=True)
    return {name: reader_for(hints[name]) for name in record.__struct_fields__}


def reader_for(hint: Any) -> Reader:
    """Return the function that reads a node as the given type."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return reader_for(arguments[0])  # Always `X | None`; a null never reaches a reader.
    if origin is Annotated:
        parse = next((one for one in arguments[1:] if one is not Operational), None)
        return partial(_read_scalar, parse) if parse else reader_for(arguments[0])
    if origin is Literal:
        return partial(_read_scalar, partial(_choice, arguments))
    if origin is tuple:
        return partial(_read_list, reader_for(arguments[0]))
    if origin is dict:
        return partial(_read_mapping, reader_for(arguments[0]), reader_for(arguments[1]))
    if hint is Any:
        return _read_anything
    if issubclass(hint, Record):
        return partial(_read_record, hint)
    return partial(_read_scalar, {str: values.text, bool: values.boolean}[hint])


def _read_scalar(parse: Callable[[str], Any], node: Node, key: str, scope: Scope) -> Any:
    if not isinstance(node, Scalar):
        remedy = "Quote it if it starts with { or [, or holds a colon and a space."
        scope.error(node.line, f"{key} must be a single value. {remedy}")
        return None
    try:
        return parse(node.text)
    except ValueError as error:
        shown = quoted(node.text.encode(errors="replace").decode())
        scope.error(node.line, f"{key}: {shown} {error}", topic=key)
        return None


def _choice(choices: tuple[str, ...], written: str) -> str:
    for choice in choices:
        if choice.replace("_", "") == written.lower().replace("_", ""):
            return choice
    raise ValueError(f"is not one of {', '.join(choices)}.{suggest(written, choices)}")


def _read_list(read: Reader, node: Node, key: str, scope: Scope) -> tuple[Any, ...]:
    items = (read(item, key, scope) for item in members(node) if not is_null(item))
    return tuple(item for item in items if item is not None)


def _read_mapping(read_key: Reader, read: Reader, node: Node, key: str, scope: Scope) -> Any:
    if not (table := as_table(node, key, scope)):
        return None
    pairs = (
        (read_key(Scalar(table.key_lines[name], name), key, scope), read(child, name, scope))
        for name, child in table.entries.items()
    )
    return {name: value for name, value in pairs if name is not None and value is not None}


def _read_anything(node: Node, key: str, scope: Scope) -> Any:
    is_sound = all(_read_scalar(values.text, s, key, scope) is not None for s in scalars(node))
    return plain(node) if is_sound else None


def _read_record(record: type[Record], node: Node, key: str, scope: Scope) -> Record | None:
    if record.SHORT_FORM and isinstance(node, Scalar):
        node = Table(node.line, {record.SHORT_FORM: node})
    table = as_table(node, key, scope)
    return bind(record, table, scope) if table else None
