"""Writes inputs and parameters into a tree, each as the key that holds it needs."""

from collections.abc import Mapping
from typing import Any

from orchestrator.spec.binding import Scope
from orchestrator.spec.limits import MAX_CHARACTERS
from orchestrator.spec.schema import SHELL_KEYS, JobSpec
from orchestrator.spec.templates import Names, Target
from orchestrator.spec.tree import Items, Node, Scalar, Table, as_text, scalars

Keys = tuple[str, ...]  # Those that lead from the top of the file to a value.

TARGETS: dict[Keys, Target] = {
    **dict.fromkeys(SHELL_KEYS, Target.SHELL),
    **{("jobs", key): Target.REGEX for key in JobSpec.__struct_fields__ if "regex" in key},
    ("jobs", "if"): Target.CONDITION,
    ("jobs", "workspace"): Target.FOLDER,
    ("files", "path"): Target.FILE,
    ("actions", "job_name_regexes"): Target.REGEX,
    ("failure_handlers", "rules", "stderr_matches"): Target.REGEX,
}
_HOLD_JSON = {
    *(("jobs", key) for key in ("payload", "for_each", "args", "kwargs")),
    ("user_data", "data"),
    ("metadata",),
}


def filled(node: Node, keys: Keys, names: Names, row: Mapping[str, str]) -> Node:
    """Fill a tree in one pass, so that no value is taken for a slot. Raises ValueError."""
    if isinstance(node, Scalar):
        may_be_typed = names.inputs and keys in _HOLD_JSON
        if may_be_typed and (value := names.whole_input(node.text)) is not None:
            return _node_of(value, node.line)
        text = names.fill(node.text, row, TARGETS.get(keys, Target.TEXT))
        return node if text == node.text else Scalar(node.line, text)
    if isinstance(node, Items):
        return Items(node.line, [filled(item, keys, names, row) for item in node.items])
    entries = {
        key: filled(child, keys if keys in _HOLD_JSON else (*keys, key), names, row)
        for key, child in node.entries.items()
    }
    return Table(node.line, entries, node.key_lines)


def with_inputs(table: Table, names: Names, scope: Scope) -> Table:
    """Fill the inputs into keys that no sweep expands, and record an error for each bad slot."""
    if not names.inputs:
        return table
    if sum(names.filled_length(one.text, {}) for one in scalars(table)) > MAX_CHARACTERS:
        limit = f"the limit of {MAX_CHARACTERS:,} characters"
        scope.problems.stop(table.line, f"inputs expand past {limit}. Give shorter values.")
    entries = dict(table.entries)
    for key, child in table.entries.items():
        try:
            entries[key] = filled(child, (key,), names, {})
        except ValueError as error:
            scope.error(child.line, f"{key}: {error}")
    return Table(table.line, entries, table.key_lines)


def _node_of(value: Any, line: int) -> Node:
    if isinstance(value, list):
        return Items(line, [_node_of(item, line) for item in value])
    if isinstance(value, dict):
        return Table(line, {key: _node_of(child, line) for key, child in value.items()})
    return Scalar(line, as_text(value), bare=not isinstance(value, str))
