"""The `orch schema` command."""

import json

import click

from orchestrator.cli.context import CliContext, with_context
from orchestrator.cli.output import terminal
from orchestrator.spec.json_schema import workflow_schema


@click.command()
@with_context
def schema(cli: CliContext) -> None:
    """Print the JSON Schema of workflow files.

    With it, an editor can complete, describe and check the keys as you type.
    """
    terminal.show(json.dumps(workflow_schema(), indent=2))
