"""The `orch spawn` command."""

import click

from orchestrator.cli.context import CliContext, input_option, with_context
from orchestrator.cli.output import terminal
from orchestrator.cli.output.wording import plural, warnings
from orchestrator.operations.workflows.spawn_requests import request_jobs
from orchestrator.spec.inputs import parse_assignments


@click.command()
@click.argument("file", type=click.Path(allow_dash=True))
@input_option
@with_context
def spawn(cli: CliContext, file: str, inputs: tuple[str, ...]) -> None:
    """From inside a job, add a file's jobs to the workflow."""
    graph = request_jobs(file, parse_assignments(inputs))
    terminal.complain(*warnings(graph.warnings))
    if cli.as_json:
        terminal.show_json({"jobs": [job.name for job in graph.jobs], "warnings": graph.warnings})
    else:
        count = plural(len(graph.jobs), "job")
        terminal.complain(f"{count} will be added when this attempt succeeds.")
