"""The `orch validate` and `orch graph` commands."""

import sys
from collections.abc import Iterator
from itertools import islice

import click

from orchestrator.cli.context import CliContext, input_option, with_context
from orchestrator.cli.naming import FILE_OR_WORKFLOW, file_or_id
from orchestrator.cli.output import terminal
from orchestrator.cli.output.wording import plural, warnings
from orchestrator.operations.workflows.checking import (
    count_links,
    listable,
    outline_of,
    read_workflow,
)
from orchestrator.spec.inputs import parse_assignments
from protocol.errors import InvalidInput
from protocol.views import Outline

_BATCH = 10_000


@click.command()
@click.argument("file", type=click.Path(allow_dash=True))
@input_option
@with_context
def validate(cli: CliContext, file: str, inputs: tuple[str, ...]) -> None:
    """Check a workflow file and list every problem."""
    outline = outline_of(read_workflow(file, parse_assignments(inputs)))
    terminal.complain(*warnings(outline.warnings))
    jobs = plural(len(outline.jobs), "job")
    links = plural(count_links(outline), "dependency", "dependencies")
    if cli.as_json:
        _stream_json(listable(outline))
    else:
        terminal.show(f"{outline.name} is valid: {jobs}, {links}.")


@click.command()
@click.argument("workflow", metavar="FILE|ID", type=FILE_OR_WORKFLOW)
@click.option("--format", "form", type=click.Choice(["mermaid", "dot"]), default="mermaid")
@click.option("--dot", "is_dot", is_flag=True, help="Short for --format dot.")
@input_option
@with_context
def graph(cli: CliContext, workflow: str, form: str, is_dot: bool, inputs: tuple[str, ...]) -> None:
    """Print a workflow's dependency graph as Mermaid or DOT."""
    source = file_or_id(workflow)
    if isinstance(source, int):
        from orchestrator.operations.workflows import viewing

        if inputs:
            raise InvalidInput(f"Workflow {source} has its inputs already. Leave out --input.")
        outline = cli.with_store(lambda store: viewing.outline(store, source))
    else:
        outline = outline_of(read_workflow(source, parse_assignments(inputs)))
    listable(outline)
    if cli.as_json:
        _stream_json(outline)
        return
    lines = (_dot if is_dot or form == "dot" else _mermaid)(outline)
    while batch := list(islice(lines, _BATCH)):
        terminal.show(*batch)


def _stream_json(outline: Outline) -> None:
    """Print the outline as JSON. A large one is encoded a job at a time, to keep memory flat."""
    if count_links(outline) <= _BATCH:
        terminal.show_json(outline)
        return
    sys.stdout.write(f'{{"name":{terminal.as_json(outline.name)},"jobs":[')
    for number, job in enumerate(outline.jobs):
        sys.stdout.write("," * bool(number) + terminal.as_json(job))
    sys.stdout.write(f'],"warnings":{terminal.as_json(outline.warnings)}}}\n')


def _mermaid(outline: Outline) -> Iterator[str]:
    yield "flowchart TD"
    nodes = {job.name: f"j{number}" for number, job in enumerate(outline.jobs, start=1)}
    for name, node in nodes.items():
        label = "".join(c if c.isalnum() or c in "_-. /" else f"#{ord(c)};" for c in name)
        yield f'    {node}["{label}"]'
    for job in outline.jobs:
        yield from (f"    {nodes[blocker]} --> {nodes[job.name]}" for blocker in job.depends_on)


def _dot(outline: Outline) -> Iterator[str]:
    def word(name: str) -> str:
        return '"' + name.replace("\\", "\\\\").replace('"', '\\"') + '"'

    yield f"digraph {word(outline.name)} {{"
    for job in outline.jobs:
        yield f"    {word(job.name)};"
        yield from (f"    {word(blocker)} -> {word(job.name)};" for blocker in job.depends_on)
    yield "}"
