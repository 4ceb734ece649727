"""What every format is parsed into: values as they were written, with their lines.

A scalar stays text until the schema says what it is. That is why YAML's `1:30` is not 90 here,
and `command: true` is not a boolean.
"""

import math
from collections.abc import Callable, Collection, Iterator
from typing import Any

import msgspec
from msgspec import Struct

from orchestrator.spec.problems import Problems
from protocol import lazy
from protocol.errors import quoted

_JSON_NUMBER = lazy.regex(r"[-+]?(0|[1-9]\d{0,99})(\.\d*)?([eE][-+]?\d+)?|[-+]?\.\d+")


class Scalar(Struct, gc=False):
    """A single value, kept as the text that was written."""

    line: int
    text: str
    bare: bool = False  # Written without quotes, so it may be null, a boolean or a number.


class Items(Struct):
    """A list of nodes."""

    line: int
    items: list["Node"] = []


class Table(Struct):
    """A mapping of keys to nodes, with the line of each key."""

    line: int
    entries: dict[str, "Node"] = {}
    key_lines: dict[str, int] = {}

    def add(self, key: str, line: int, value: "Node", problems: Problems) -> None:
        """Add an entry, or record an error if the key is a duplicate."""
        if key in self.entries:
            owner = f"in {quoted(name)}: " if (name := self.text_of("name")) else ""
            problems.error(
                line,
                f"{owner}duplicate key {quoted(key)}, first given on line "
                f"{self.key_lines[key]}. Keep one.",
            )
        else:
            self.entries[key] = value
            self.key_lines[key] = line

    def only(self, keys: Collection[str]) -> "Table":
        kept = {key: value for key, value in self.entries.items() if key in keys}
        return Table(self.line, kept, self.key_lines)

    def without(self, keys: Collection[str]) -> "Table":
        return self.only(self.entries.keys() - keys)

    def text_of(self, key: str) -> str | None:
        """Return the text of the scalar under `key`, or None if it is absent, null or no scalar."""
        value = self.entries.get(key)
        return value.text if isinstance(value, Scalar) and not is_null(value) else None

    def line_of(self, key: str, item: str | None = None) -> int:
        """Return the line of `item` in the list under `key`, or else of the key or the table."""
        value = self.entries.get(key)
        found = (s.line for s in scalars(value) if s.text == item) if value else iter(())
        return next(found, self.key_lines.get(key, self.line))


Node = Scalar | Items | Table


def is_null(node: Node) -> bool:
    return isinstance(node, Scalar) and node.bare and node.text in ("", "~", "null", "Null", "NULL")


def members(node: Node | None) -> list[Node]:
    """Return the items of a list. A single value counts as a list of one, and null as empty."""
    if node is None or is_null(node):
        return []
    return node.items if isinstance(node, Items) else [node]


def scalars(node: Node) -> Iterator[Scalar]:
    """Yield every scalar in the tree."""
    if isinstance(node, Scalar):
        yield node
    else:
        for child in node.items if isinstance(node, Items) else node.entries.values():
            yield from scalars(child)


def rewrite(node: Node, change: Callable[[Scalar], str]) -> Node:
    """Copy a tree with the text of each scalar changed."""
    if isinstance(node, Scalar):
        text = change(node)
        return node if text == node.text else Scalar(node.line, text)
    if isinstance(node, Items):
        return Items(node.line, [rewrite(item, change) for item in node.items])
    entries = {key: rewrite(value, change) for key, value in node.entries.items()}
    return Table(node.line, entries, node.key_lines)


def as_text(value: Any) -> str:
    """Return a string as it is, and any other value as JSON."""
    return value if isinstance(value, str) else msgspec.json.encode(value).decode()


def plain(node: Node) -> Any:
    """Convert a tree to a JSON value, for the keys where the schema accepts anything."""
    if isinstance(node, Items):
        return [plain(item) for item in node.items]
    if isinstance(node, Table):
        return {key: plain(value) for key, value in node.entries.items()}
    if is_null(node):
        return None
    if node.bare and node.text.lower() in ("true", "false"):
        return node.text.lower() == "true"
    if node.bare and _JSON_NUMBER.fullmatch(node.text) and math.isfinite(float(node.text)):
        return int(node.text) if node.text.lstrip("+-").isdigit() else float(node.text)
    return node.text
