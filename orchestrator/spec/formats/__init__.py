"""One parser for each format. Each is imported only when a file needs it."""

import re
from importlib import import_module
from pathlib import PurePath

from orchestrator.spec.limits import MAX_DEPTH, MAX_VALUES
from orchestrator.spec.problems import Problems
from orchestrator.spec.tree import Node

TOO_DEEP = f"nested more than {MAX_DEPTH} levels deep, which is the limit. Flatten it."

_BY_SUFFIX = {".yaml": "yaml", ".yml": "yaml", ".json": "json5", ".json5": "json5", ".kdl": "kdl"}


def parse(text: str, problems: Problems) -> Node:
    """Parse by the suffix of the source's name or, where that says nothing, by the content."""
    check_size(text, problems)
    name = format_of(text, problems.source)
    tree: Node = import_module(f"{__name__}.{name}").parse(text, problems)
    return tree


def format_of(text: str, source: str) -> str:
    """Return the name of the format that `parse` reads this text in."""
    return _BY_SUFFIX.get(PurePath(source).suffix.lower()) or _guess(text)


def check_size(text: str, problems: Problems) -> None:
    """Reject a file that has too many values, before it is parsed.

    Counting separators takes a moment, where parsing that many values would take a minute.
    """
    if max(map(text.count, ",;\n")) > MAX_VALUES:
        problems.stop(1, f"past the limit of {MAX_VALUES:,} values or lines. Use parameters.")


def _guess(text: str) -> str:
    if re.search(r'^job[ \t]+"', text, re.MULTILINE):
        return "kdl"
    return "json5" if text.lstrip().startswith(("{", "//", "/*")) else "yaml"
