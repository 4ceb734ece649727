"""The `orch reset-status` and `orch reinitialize` commands."""

from collections.abc import Iterator

import click

from orchestrator.cli.context import CliContext, input_option, with_store, workflow_argument
from orchestrator.cli.output import terminal
from orchestrator.cli.output.wording import first_few, plural, warnings
from orchestrator.operations.recovery import resetting
from orchestrator.operations.workflows import viewing
from orchestrator.operations.workflows.checking import read_workflow
from orchestrator.spec.inputs import parse_assignments
from orchestrator.store.db.database import Store
from protocol.errors import InvalidInput, some
from protocol.recovery import Reset


@click.command("reset-status")
@workflow_argument
@click.option(
    "--failed-only",
    is_flag=True,
    help="Reset only failed, canceled, terminated and pending_failed jobs.",
)
@click.option(
    "--job", "keys", multiple=True, metavar="JOB", help="Reset only this job. May be repeated."
)
@with_store
async def reset_status(
    cli: CliContext, store: Store, workflow_id: int, failed_only: bool, keys: tuple[str, ...]
) -> None:
    """Reset jobs so that they run again.

    Jobs that were canceled because of them are reset too.
    """
    cli.report(await resetting.reset_status(store, workflow_id, failed_only, list(keys)), _reset)


@click.command()
@workflow_argument
@click.option(
    "--spec",
    type=click.Path(allow_dash=True),
    help="Apply this edited version of the workflow's file.",
)
@input_option
@click.option("--dry-run", is_flag=True, help="Only show what would run again.")
@with_store
async def reinitialize(
    cli: CliContext,
    store: Store,
    workflow_id: int,
    spec: str | None,
    dry_run: bool,
    inputs: tuple[str, ...] = (),
) -> None:
    """Begin a new run of a workflow, resetting only the jobs that are out of date.

    The workflow keeps its inputs, except those that --input gives.
    """
    graph = None
    if spec:
        stored = (await viewing.counts(store, workflow_id)).inputs
        graph = read_workflow(spec, parse_assignments(inputs), stored=stored)
    elif inputs:
        raise InvalidInput("--input needs the workflow's file, to fill its values in. Add --spec.")
    terminal.complain(*warnings(graph.warnings if graph else []))
    cli.report(await resetting.reinitialize(store, workflow_id, graph, dry_run), _reset)


def _reset(done: Reset) -> Iterator[str]:
    yield from first_few([f"{job.name}: {job.reason}" for job in done.jobs])
    if done.removed:
        yield f"No longer in the file: {some(done.removed)}"
    count = plural(len(done.jobs), "job")
    if done.dry_run:
        yield f"{count} would run again. Nothing was changed."
    else:
        yield f"Reset {count} in run {done.run_id}."
        if done.jobs:
            yield f"Next:  orch run {done.workflow_id}"
