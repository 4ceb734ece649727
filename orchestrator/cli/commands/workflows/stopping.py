"""The `orch pause` and `cancel` commands."""

import click

from orchestrator.cli.context import CliContext, with_store, workflow_argument
from orchestrator.cli.output import wording
from orchestrator.operations.slurm.canceling import cancel_and_release
from orchestrator.operations.workflows import canceling
from orchestrator.store.db.database import Store


@click.command()
@workflow_argument
@with_store
async def pause(cli: CliContext, store: Store, workflow_id: int) -> None:
    """Pause a workflow, and wait until its jobs have stopped.

    The jobs that were running spend no retry, and run again when `run` or `submit` resumes it.
    """
    workflow = await canceling.pause(store, workflow_id)
    lines = [
        f"{wording.title(workflow)} is paused: {wording.counts(workflow)}.",
        f"To go on:  {cli.orch_command} run {workflow_id}",
    ]
    cli.report(workflow, lambda _: lines)


@click.command()
@workflow_argument
@click.option("--job", metavar="JOB", help="Cancel only this job, and what depends on it.")
@click.option("--force", is_flag=True, help="Cancel the jobs that have `always: true` too.")
@with_store
async def cancel(
    cli: CliContext, store: Store, workflow_id: int, job: str | None, force: bool = False
) -> None:
    """Cancel a workflow or a job, and wait until it has stopped.

    Jobs that have `always: true` still run, in the background, unless --force is given.
    """
    workflow = await cancel_and_release(store, workflow_id, job, force)
    lines = [f"{wording.title(workflow)}: {wording.counts(workflow)}."]
    if job is None and not force and not workflow.settled and not workflow.complete:
        again = f"{cli.orch_command} cancel {workflow_id} --force"
        lines.append(f"Its `always` jobs are still running. To stop them:  {again}")
    cli.report(workflow, lambda _: lines)
