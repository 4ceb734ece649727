"""Builds a workflow from a list that has a command, or an item for a template, on each line."""

from collections.abc import Callable
from pathlib import Path

from msgspec import structs

from config.text import read_stdin, read_text
from orchestrator.spec.graph import Graph, Links
from orchestrator.spec.late_values import ITEMS, Filler
from orchestrator.spec.limits import MAX_CHARACTERS, MAX_COPIES
from orchestrator.spec.schema import JobSpec, WorkflowSpec
from protocol.errors import InvalidInput, quoted

_MOST_PROBLEMS = 20
_JOB_NAME = "line_{n}"


def read_commands(path: str) -> Graph:
    """Make a job of each line but blank ones and comments. The path `-` means stdin."""
    lines = [(number, line) for number, line in _lines(path) if not line.lstrip().startswith("#")]
    return _graph(path, lines, _whole_command, "commands")


def read_items(path: str, template: str) -> Graph:
    """Make a job of the template for each line that is not blank. A line is data, never code."""
    if not ITEMS.in_shell.search(template):
        raise InvalidInput(
            f"--each: {quoted(template)} has no {{item}} or {{index}}, so every job would do the "
            "same. Write it like --each 'gzip {item}'."
        )
    return _graph(
        path,
        _lines(path),
        lambda index, line: Filler.for_item(index, line).shell(template),
        "items",
    )


def with_job_defaults(graph: Graph, retries: int | None, timeout_secs: float | None) -> Graph:
    """Return the graph with these values, where they are given, in its `job_defaults`."""
    defaults = graph.workflow.job_defaults
    if retries is not None:
        defaults = structs.replace(defaults, retry=None, retries=retries)
    if timeout_secs is not None:
        defaults = structs.replace(defaults, timeout_secs=timeout_secs)
    return structs.replace(graph, workflow=structs.replace(graph.workflow, job_defaults=defaults))


def _source(path: str) -> str:
    return "stdin" if path == "-" else path


def _lines(path: str) -> list[tuple[int, str]]:
    """Return each line that is not blank, with its number."""
    text = read_stdin() if path == "-" else read_text(Path(path), path)
    if "\0" in text:
        number = text.count("\n", 0, text.index("\0")) + 1
        raise InvalidInput(
            f"{_source(path)}:{number}: the line holds a NUL, which no command can take. "
            "End each entry with a newline, and not as `find -print0` does."
        )
    return [pair for pair in enumerate(text.split("\n"), start=1) if pair[1].strip()]


def _whole_command(_index: int, line: str) -> str:
    if (len(line) - len(line.rstrip("\\"))) % 2:
        raise ValueError("the line ends in a backslash, but each line is a job. Join the lines.")
    return line


def _graph(
    path: str, lines: list[tuple[int, str]], command_of: Callable[[int, str], str], noun: str
) -> Graph:
    source = _source(path)
    if not lines:
        raise InvalidInput(f"{source}: there are no {noun}. Give one on each line.")
    if len(lines) > MAX_COPIES:
        raise InvalidInput(
            f"{source}: its {len(lines):,} {noun} are past the limit of {MAX_COPIES:,}. Split it."
        )
    jobs, problems, characters = [], [], 0
    for index, (number, line) in enumerate(lines):
        try:
            command = command_of(index, line)
        except ValueError as error:
            problems.append(f"{source}:{number}: {error}")
            if len(problems) == _MOST_PROBLEMS:
                raise InvalidInput(*problems, "The later lines were not checked.") from None
            continue
        if (characters := characters + len(command)) > MAX_CHARACTERS:
            raise InvalidInput(
                f"{source}:{number}: the commands are past the limit of {MAX_CHARACTERS:,} "
                "characters in all. Put the template in a script, or split the list."
            )
        jobs.append(JobSpec(_JOB_NAME.format(n=number), command))
    if problems:
        raise InvalidInput(*problems)
    stem = "" if path == "-" else Path(path).stem.strip()
    name = stem if stem and stem.isprintable() else noun
    return Graph(WorkflowSpec(name), jobs, [Links()] * len(jobs), sweeps=[_JOB_NAME] * len(jobs))
