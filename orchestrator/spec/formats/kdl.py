"""KDL 1 and 2, in Torc's layout: `job "name" { ... }` once for each job, and so on."""

from collections.abc import Iterator
from typing import Any, NoReturn

import ckdl

from orchestrator.spec.formats import json5
from orchestrator.spec.formats.kdl_lines import Statement, statements
from orchestrator.spec.problems import Problems
from orchestrator.spec.tree import Items, Node, Scalar, Table, members
from protocol.errors import InvalidInput

_JOB_LISTS = {
    "depends_on_job": "depends_on",
    "depends_on_regex": "depends_on_regexes",
    "input_file": "input_files",
    "output_file": "output_files",
    "input_file_regex": "input_file_regexes",
    "output_file_regex": "output_file_regexes",
    "input_user_data": "input_user_data",
    "output_user_data": "output_user_data",
    "input_user_data_regex": "input_user_data_regexes",
    "output_user_data_regex": "output_user_data_regexes",
    "use_parameters": "use_parameters",
    "label": "labels",
}
# For each kind of parent, the nodes that may be repeated, and the list that they add to.
_LISTS = {
    "workflow": {
        "job": "jobs",
        "file": "files",
        "user_data": "user_data",
        "resource_requirements": "resource_requirements",
        "failure_handler": "failure_handlers",
        "slurm_scheduler": "slurm_schedulers",
        "action": "actions",
        "access_group": "access_groups",
    },
    "jobs": _JOB_LISTS,
    "files": {"use_parameters": "use_parameters"},
    "user_data": {"use_parameters": "use_parameters"},
    "failure_handlers": {"rule": "rules"},
    "rules": {"exit_code": "exit_codes", "cause": "causes"},
    "actions": {"job": "jobs", "command": "commands", "job_name_regex": "job_name_regexes"},
}


def parse(text: str, problems: Problems) -> Node:
    """Parse KDL into a tree. Raises InvalidInput for a syntax error."""
    found = statements(text, problems)
    try:
        document = _parse(text)
    except ckdl.ParseError as error:
        _locate(error, text, found, problems)
    root = Table(1)
    _fill(root, document.nodes, "workflow", iter(found), problems)
    for section, key in (
        ("user_data", "data"),
        *(("jobs", key) for key in ("payload", "for_each", "args", "kwargs")),
    ):
        for record in members(root.entries.get(section)):
            if isinstance(record, Table):
                _decode_json(record, key)
    return root


def _parse(text: str) -> Any:
    return ckdl.parse(text, version="detect")


def _locate(error: Exception, text: str, found: list[Statement], problems: Problems) -> NoReturn:
    """Report a syntax error at the first statement that fails alone, since ckdl gives no line."""
    for statement in found:
        try:
            _parse(text[statement.start : statement.end] + "\n")
        except ckdl.ParseError as own:
            problems.stop(statement.line, f"not valid KDL: {own}. Check the quotes and escapes.")
    problems.stop(1, f"not valid KDL: {error}. Keep to one version: #true is KDL 2, true is 1.")


def _fill(
    table: Table, nodes: list[Any], kind: str, found: Iterator[Statement], problems: Problems
) -> None:
    lists = _LISTS.get(kind, {})
    for node in nodes:
        statement = next(found, Statement(table.line, 0, 0))
        line = statement.line
        if statement.properties > len(node.properties):
            problems.error(line, f'duplicate key among the properties of "{node.name}". Keep one.')
        key = lists.get(node.name, node.name)
        value = _value(node, key, line, found, problems)
        if kind == "workflow" and key in lists.values() and isinstance(value, Scalar):
            value = Table(line, {"name": value}, {"name": line})  # A record with a name alone.
        if key not in lists.values():
            table.add(key, line, value, problems)
        elif isinstance(earlier := table.entries.get(key), Items):
            earlier.items += members(value)
        else:
            table.add(key, line, Items(line, members(value)), problems)


def _value(node: Any, key: str, line: int, found: Iterator[Statement], problems: Problems) -> Node:
    arguments: list[Node] = [_scalar(line, argument) for argument in node.args]
    if not (node.children or node.properties):
        if len(arguments) > 1:
            return Items(line, arguments)
        return arguments[0] if arguments else _scalar(line, None)
    table = Table(line)
    for argument in arguments:
        table.add("name", line, argument, problems)
    for name, value in node.properties.items():
        table.add(name, line, _scalar(line, value), problems)
    _fill(table, node.children, key, found, problems)
    return table


def _scalar(line: int, value: Any) -> Scalar:
    if isinstance(value, ckdl.Value):
        value = value.value
    if isinstance(value, str):
        return Scalar(line, value)
    return Scalar(line, "null" if value is None else str(value).lower(), bare=True)


def _decode_json(record: Table, key: str) -> None:
    """Decode the JSON string under `key`. KDL has no JSON values, so Torc writes them that way."""
    data = record.entries.get(key)
    if isinstance(data, Scalar):
        try:
            record.entries[key] = json5.parse(data.text, Problems(""))
        except InvalidInput:
            return  # Not JSON: the text itself is the data.
