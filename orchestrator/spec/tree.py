"""What every format is parsed into: values as they were written, with their lines.

A scalar stays text until the schema says what it is. That is why YAML's `1:30` is not 90 here,
and `command: true` is not a boolean.
"""

import math
import re
from collections.abc import Callable, Collection, Iterator
from typing import Any

from msgspec import Struct

from orchestrator.spec.problems import Problems
from protocol.errors import quoted

_JSON_NUMBER = re.compile(r"[-+]?(0|[1-9]\d{0,99})(\.\d*)?([eE][-+]?\d+)?|[-+]?\.\d+")


class Scalar(Struct, gc=False):
    line: int
    text: str
    bare: bool = False  # Written without quotes, so it may be null, a boolean or a number.


class Items(Struct):
    line: int
    items: list["Node"] = []


class Table(Struct):
    line: int
    entries: dict[str, "Node"] = {}
    key_lines: dict[str, int] = {}

    def add(self, key: str, line: int, value: "Node", problems: Problems) -> None:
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
        value = self.entries.get(key)
        return value.text if isinstance(value, Scalar) and not is_null(value) else None

    def line_of(self, key: str, item: str | None = None) -> int:
        """The line of an item in the list under `key`; failing that, of the key."""
        value = self.entries.get(key)
        found = (s.line for s in scalars(value) if s.text == item) if value else iter(())
        return next(found, self.key_lines.get(key, self.line))


Node = Scalar | Items | Table


def is_null(node: Node) -> bool:
    return isinstance(node, Scalar) and node.bare and node.text in ("", "~", "null", "Null", "NULL")


def members(node: Node | None) -> list[Node]:
    """The items of a list. One value stands for a list of one."""
    if node is None or is_null(node):
        return []
    return node.items if isinstance(node, Items) else [node]


def scalars(node: Node) -> Iterator[Scalar]:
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


def plain(node: Node) -> Any:
    """The JSON value of a tree, for the places where the schema takes anything."""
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
