"""Checks parsed TOML against the settings' types, and records an error for each mismatch."""

import re
import types
import typing
from collections.abc import Mapping
from contextlib import suppress
from enum import Enum
from typing import Any

import msgspec

from config.settings import DERIVED, SHORTEST_SECRET, SOUNDS_SECRET, Section, Settings, Text
from protocol import lazy
from protocol.errors import InvalidInput, quoted, suggest
from protocol.units import parse_duration

Place = tuple[str | int, ...]

_VARIABLE = lazy.regex(r"\{\{\s*([A-Za-z_]\w*)(?::-(.*?))?\s*\}\}")
_KEY = r"""(?:[\w-]+|"[^"]*"|'[^']*')"""
_LINE = lazy.regex(rf"\s*(\[\[?)?\s*({_KEY}(?:\s*\.\s*{_KEY})*)\s*[\]=]")
_TYPE_NAMES = {
    "`int`": "a whole number",
    "`float`": "a number",
    "`str`": "text in quotes",
    "`bool`": "true or false",
    "`array`": "a list",
    "`object`": "a table",
}


class Checker:
    """Checks the values of one settings file, and collects its errors and secrets."""

    def __init__(self, source: str, text: str, environ: Mapping[str, str], strict: bool) -> None:
        self.unset: dict[str, str] = {}
        self._strict = strict
        self.secrets: set[str] = set()
        self.secret_variables: dict[str, str] = {}
        self._source = source
        self._environ = environ
        self._lines = _lines_of_keys(text)
        self._problems: list[tuple[int, str]] = []

    def error(self, place: Place, message: str) -> None:
        """Record an error for the key at this path, with the line on which it is written."""
        if place[:2] == ("llm", "providers"):
            place = ("llm", *place[2:])
        prefixes = (place[:length] for length in range(len(place), 0, -1))
        line = next((self._lines[prefix] for prefix in prefixes if prefix in self._lines), 1)
        key = ".".join(part for part in place if isinstance(part, str))
        self._problems.append((line, f"{self._source}:{line}: {key}: {message}"))

    def raise_if_any(self) -> None:
        if self._problems:
            raise InvalidInput(*(message for _, message in sorted(self._problems)))

    def check(self, value: Any, hint: Any, place: Place) -> Any:
        """Check a value against its type, and return it with its secrets filled in.

        No error message repeats a value, since it may be a secret.
        """
        if typing.get_origin(hint) in (typing.Union, types.UnionType):
            hint = typing.get_args(hint)[0]
        bare = typing.get_args(hint)[0] if typing.get_origin(hint) is typing.Annotated else hint
        origin, arguments = typing.get_origin(bare), typing.get_args(bare)
        if isinstance(value, dict) and isinstance(bare, type) and issubclass(bare, Section):
            return self._section(value, bare, place)
        if isinstance(value, dict) and origin is dict:
            return {k: self.check(v, arguments[1], (*place, k)) for k, v in value.items()}
        if origin is tuple and isinstance(value, str | dict):  # A lone value is a list of one.
            value = [value]
        if value and isinstance(value, list) and origin is tuple:
            return [self.check(v, arguments[0], (*place, i)) for i, v in enumerate(value)]
        if bare is Any and _VARIABLE.search(str(value)):
            self.error(place, "a payload is stored, so it takes no secret. Use the agent's env.")
        as_text = (int, float, bool) if place[-2:-1] == ("env",) else (int,)
        if bare is str and type(value) in as_text:
            value = str(value).lower()
        if bare is str and isinstance(value, str):  # A number or a choice is no secret.
            self._note_secrets(value)
        return self._scalar(value, hint, place)

    def _section(self, table: dict[str, Any], section: type[Section], place: Place) -> Any:
        hints = typing.get_type_hints(section, include_extras=True)
        if section is Settings:
            hints = {key: hint for key, hint in hints.items() if key not in DERIVED}
        for field in msgspec.structs.fields(section):
            if field.required and field.name not in table:
                self.error(place, f'the key "{field.name}" is missing. Add it.')
        for key in table.keys() - hints.keys():
            remedy = suggest(key, hints, f"The keys here are {', '.join(hints)}.")
            self.error((*place, key), f"unknown key {quoted(key)}.{remedy}")
        return {k: self.check(v, hints[k], (*place, k)) for k, v in table.items() if k in hints}

    def _scalar(self, value: Any, hint: Any, place: Place) -> Any:
        try:
            if isinstance(value, str):
                value = _VARIABLE.sub(self._value_of, value)
                value = value if hint in (str, Text) else _in_its_unit(str(place[-1]), value)
            if isinstance(value, str) and re.search("[\0\ud800-\udfff]", value):
                raise msgspec.ValidationError("It holds a NUL, or bytes that are not UTF-8")
            return msgspec.convert(value, hint, strict=not isinstance(value, str))
        except KeyError as error:
            name = error.args[0]
            remedy = f"Set it, or write {{{{{name}:-}}}} if it may be absent."
            self.error(place, f"the environment variable {name} is not set. {remedy}")
            if not self._strict and hint in (str, Text) and (agent := _agent_using(place)):
                self.unset[agent] = self._problems.pop()[1]  # Reported when it is called.
                return value
        except msgspec.ValidationError as error:
            self.error(place, _reworded(str(error), hint))
        return None

    def _note_secrets(self, text: str) -> None:
        for name, default in _VARIABLE.findall(text):
            if value := self._environ.get(name):
                self.secrets.add(value)
                is_option = default and len(value) < SHORTEST_SECRET
                if SOUNDS_SECRET.search(name) or not is_option:
                    self.secret_variables[name] = value

    def _value_of(self, variable: re.Match[str]) -> str:
        if variable[2] is not None and not self._environ.get(variable[1]):
            return variable[2]
        return self._environ[variable[1]]


def _in_its_unit(key: str, text: str) -> str | float:
    """Convert a duration such as "5m" to a number, for a key that ends in _secs or _ms."""
    if key.endswith(("_secs", "_ms")):
        with suppress(ValueError):
            seconds = parse_duration(text)
            amount = seconds if key.endswith("_secs") else round(seconds * 1000)
            return int(amount) if amount == int(amount) else amount
    return text


def _agent_using(place: Place) -> str | None:
    """Return the agent that uses the setting at this path, if any."""
    return (
        str(place[1]) if place[0] == "agents" else "llm_router_agent" if place[0] == "llm" else None
    )


def _reworded(complaint: str, hint: Any) -> str:
    """Reword a msgspec validation message for the user."""
    if typing.get_origin(hint) is typing.Literal:
        return f"expected one of {', '.join(typing.get_args(hint))}."
    if isinstance(hint, type) and issubclass(hint, Enum):
        return f"expected one of {', '.join(member.value for member in hint)}."
    if "\\S" in complaint:
        return "it is empty. Give it a value, or leave the key out."
    if "https?" in complaint:
        return "expected a URL that starts with http:// or https://."
    for name, words in _TYPE_NAMES.items():
        complaint = complaint.replace(name, words)
    return f"{complaint[0].lower()}{complaint[1:]}. Correct it, or leave the key out."


def _lines_of_keys(text: str) -> dict[Place, int]:
    """Return the line where each table and key is first written. tomllib keeps no positions."""
    lines: dict[Place, int] = {}
    table: Place = ()
    repeats: dict[Place, int] = {}
    for number, line in enumerate(text.split("\n"), start=1):
        if match := _LINE.match(line):
            place: Place = tuple(key.strip("\"'") for key in re.findall(_KEY, match[2]))
            if match[1] == "[[":
                repeats[place] = repeats.get(place, -1) + 1
                place = (*place, repeats[place])
            if match[1]:
                table = place
            else:
                place = (*table, *place)
            for length in range(1, len(place) + 1):
                lines.setdefault(place[:length], number)
    return lines
