"""Fills in the values that are known only while a workflow runs: results and items.

In shell text, the substitution step keeps data from ever looking like a slot. Other text has no
quoting. There the author's slots are marked with an invisible character before any data is filled
in, and only marked slots are filled.
"""

import re
from collections.abc import Callable, Collection, Iterator
from typing import Any

from orchestrator.spec.substitution import Mode, Value, substitute
from orchestrator.spec.templates import formatted
from orchestrator.spec.tree import as_text
from protocol import lazy
from protocol.errors import quoted, some

_MARK = "\u2060"
_RESULT = r"(?P<path>results\.[^{}]+?)(?::(?P<form>q|raw))?\}"
_ITEM = r"(?P<path>item(?:\.[^{}:\n]+)?|index)(?::(?P<form>[^{}\s]+))?\}"


class Slots:
    """One kind of slot, as it is written in shell text and as it is marked in other text."""

    def __init__(self, opening: str, rest: str) -> None:
        self.in_shell = lazy.regex(opening + rest)
        self.in_text = lazy.regex(opening + _MARK + rest)


RESULTS = Slots(r"\$\{", _RESULT)
ITEMS = Slots(r"(?<!\$)\{", _ITEM)


def marked(text: str, has_items: bool) -> str:
    """Mark the slots in text that is not for a shell. Call this before any data is filled in."""
    text = text.replace("${results.", "${" + _MARK + "results.")
    return ITEMS.in_shell.sub(lambda slot: "{" + _MARK + slot[0][1:], text) if has_items else text


def unmarked(text: str) -> str:
    """Return the text as its author wrote it."""
    return text.replace("{" + _MARK, "{")


def has_marks(text: str) -> bool:
    return "{" + _MARK in text


def result_paths(value: Any, is_shell: bool) -> Iterator[str]:
    """Yield the `JOB.key` of each reference to a result, in text or anywhere in a JSON value."""
    if isinstance(value, str):
        slots = (RESULTS.in_shell if is_shell else RESULTS.in_text).finditer(value)
        yield from (slot["path"].removeprefix("results.") for slot in slots)
    elif isinstance(value, dict | list):
        for child in value.values() if isinstance(value, dict) else value:
            yield from result_paths(child, is_shell)


def split_path(path: str, names: Collection[str]) -> tuple[str, list[str]] | None:
    """Split `JOB.key.key` after the longest of the names, or return None if none begins it."""
    parts = path.split(".")
    for end in range(len(parts), 0, -1):
        if (name := ".".join(parts[:end])) in names:
            return name, parts[end:]
    return None


def kind_of(value: Any) -> str:
    """Describe a value without showing it, since a `read` token sees errors but no results."""
    if value is None or isinstance(value, bool):
        return as_text(value)
    kinds: dict[type, str] = {str: "text", dict: "an object", list: "a list"}
    return kinds.get(type(value), "a number")


def member(value: Any, key: str | int, owner: str) -> Any:
    """Return a key of an object or a position in a list. Raises ValueError, with what there is."""
    if isinstance(value, dict):
        if key in value:
            return value[key]
        keys = some([quoted(one) for one in value], 20)
        there = f"Its keys are {keys}" if value else "It is an empty object"
    elif isinstance(value, list):
        if re.fullmatch(r"-?[0-9]{1,9}", str(key)) and -len(value) <= int(key) < len(value):
            return value[int(key)]
        there = f"It is a list of {len(value):,}, numbered from 0"
    else:
        there = f"It is {kind_of(value)}"
    raise ValueError(f"{owner} has no key {quoted(str(key))}. {there}.")


def descend(value: Any, keys: list[str], owner: str) -> Any:
    """Follow the keys into a value, which messages call `owner`. Raises ValueError."""
    for key in keys:
        value, owner = member(value, key, owner), f"{owner}.{key}"
    return value


class Filler:
    """Fills one kind of slot. Each method raises ValueError if a slot has no value."""

    def __init__(self, slots: Slots, value_at: Callable[[str], Any]) -> None:
        self._slots = slots
        self._value_at = value_at

    @classmethod
    def for_item(cls, index: int, item: Any) -> "Filler":
        """Return the filler of `{item}`, `{item.key}` and `{index}` for one copy of a job."""

        def value_at(path: str) -> Any:
            return index if path == "index" else descend(item, path.split(".")[1:], "item")

        return cls(ITEMS, value_at)

    def shell(self, text: str) -> str:
        """Fill shell text. Each value is one word, unless its slot says `:raw`."""

        def value_of(slot: re.Match[str]) -> Value:
            return Value(self._text_of(slot), Mode.RAW if slot["form"] == "raw" else Mode.WORD)

        return substitute(text, self._slots.in_shell, value_of)

    def text(self, text: str) -> str:
        return self._slots.in_text.sub(self._text_of, text)

    def json(self, value: Any) -> Any:
        """Fill every string in a JSON value. A string that is one slot takes that value's type."""
        if isinstance(value, dict):
            return {key: self.json(child) for key, child in value.items()}
        if isinstance(value, list):
            return [self.json(child) for child in value]
        if not isinstance(value, str):
            return value
        if (whole := self._slots.in_text.fullmatch(value)) and not whole["form"]:
            return self._value_at(whole["path"])
        return self.text(value)

    def _text_of(self, slot: re.Match[str]) -> str:
        text = as_text(self._value_at(slot["path"]))
        if slot["form"] in (None, "q", "raw"):
            return text
        return formatted(text, slot["path"], slot["form"], unmarked(slot[0]))
