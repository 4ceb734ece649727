"""The `orch result` command."""

import click

from orchestrator.cli import on_runner
from orchestrator.cli.context import (
    CliContext,
    own_workflow,
    with_context,
    workflow_option,
)
from orchestrator.cli.output import terminal
from orchestrator.operations.agents import tasks


@click.command()
@click.argument("job")
@workflow_option
@click.option("--text", is_flag=True, help="Print a string without its quotes.")
@with_context
def result(cli: CliContext, job: str, workflow_id: int | None, text: bool) -> None:
    """Print a job's result, as JSON.

    JOB is an id or a name. Inside a job, names are looked up in that job's workflow.
    """
    within = workflow_id or own_workflow()
    if on_runner.is_here():
        found = on_runner.result(job, within)
    else:
        found = cli.with_store(lambda store: tasks.result(store, job, within))
    terminal.show_value(found.data, as_text=text and not cli.as_json)
