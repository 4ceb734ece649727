"""The `orch exec`, `rerun`, `retry` and `kill` commands."""

from contextlib import suppress
from typing import Any

import click
from msgspec import structs

from config.loading import LiveSettings
from orchestrator.actors.executor.adoption import enclosing_attempt
from orchestrator.cli import options
from orchestrator.cli.context import CliContext, with_store, workflow_option
from orchestrator.cli.output import terminal
from orchestrator.cli.output.streaming import stream
from orchestrator.operations.common import editing
from orchestrator.operations.workflows import (
    canceling,
    following,
    lending,
    one_offs,
    runs,
    starting,
    viewing,
)
from orchestrator.store.db.database import Store
from protocol.errors import NotFound
from protocol.runs import RunRequest, RunView
from protocol.views import JobView, WorkflowView

_job_options = options.options(
    click.argument("job"),
    workflow_option,
    click.option(
        "-f", "--follow", is_flag=True, help="Stream the run's output, and exit with its code."
    ),
)


@click.command("exec", context_settings={"allow_interspersed_args": False})
@click.option("--name", help="The run's name in the history.")
@click.option("--detach", is_flag=True, help="Run in the background, and print the run's id.")
@click.option("--raw", is_flag=True, help="Print the exact bytes, or an AI tool's own stream.")
@options.work_options
@with_store
async def execute(cli: CliContext, store: Store, detach: bool, raw: bool, **chosen: Any) -> int:
    """Run a prompt or a command, stream its output, and exit with its code.

    Ctrl-C kills the run. If this command dies in any other way, the run continues.
    """
    settings = LiveSettings(cli.home)
    request = editing.built(RunRequest, options.given(RunRequest, **chosen))
    if enclosing_attempt(cli.home):
        # The calling job may hold the workspace while it waits for this run, so share it.
        request = structs.replace(request, share_workspace=True)
    submitter = starting.submitter_here(settings.current())
    await starting.warn_of_lost_secrets(store, submitter)
    run = await one_offs.begin(store, settings.current(), request, submitter, in_background=detach)
    return await _stream_or_report(cli, store, settings, run, not detach, raw)


@click.command()
@_job_options
@click.option("--force", is_flag=True, help="Run it even if its dependencies did not succeed.")
@with_store
async def rerun(
    cli: CliContext,
    store: Store,
    job: str,
    workflow_id: int | None,
    follow: bool,
    force: bool = False,
) -> int:
    """Start a new copy of one job, and print its id.

    JOB is a job's id or name. To run a workflow's failures again, use `orch run ID --failed`.
    """
    settings, old = LiveSettings(cli.home), await _announced(cli, store, job, workflow_id)
    new = await runs.rerun(store, settings.current(), old.id, in_background=not follow, force=force)
    return await _stream_or_report(cli, store, settings, new, follow)


@click.command()
@_job_options
@with_store
async def retry(
    cli: CliContext, store: Store, job: str, workflow_id: int | None, follow: bool
) -> int:
    """Start another attempt of a run that did not succeed."""
    settings, old = LiveSettings(cli.home), await _announced(cli, store, job, workflow_id)
    run = await runs.retry(store, old.id, in_background=not follow)
    return await _stream_or_report(cli, store, settings, run, follow)


@click.command()
@click.argument("job")
@workflow_option
@with_store
async def kill(cli: CliContext, store: Store, job: str, workflow_id: int | None) -> None:
    """Kill a run, and wait until it has stopped."""
    run = await _announced(cli, store, job, workflow_id)
    await canceling.cancel(store, run.workflow_id, f"id:{run.id}")
    ended = await runs.get(store, f"id:{run.id}")
    cli.report(ended, lambda _: [f"Run {ended.id} ({ended.name}): {ended.status}."])


async def _announced(cli: CliContext, store: Store, key: str, workflow_id: int | None) -> JobView:
    """Find the job, and say which it is, because a job's id is easily taken for a workflow's."""
    job = await viewing.job(store, key, workflow_id)
    own = await viewing.counts(store, job.workflow_id)
    terminal.complain(f"Job {job.id} ({job.name}) of workflow {own.id} ({own.name}): {job.status}.")
    if workflow_id is None and key == str(job.id) and job.id != own.id:
        with suppress(NotFound):
            other = await viewing.counts(store, job.id)
            if step := _step_for(other):
                terminal.complain(
                    f"If you meant workflow {other.id} ({other.name}):  {cli.orch_command} {step}"
                )
    return job


def _step_for(workflow: WorkflowView) -> str | None:
    """Return the command that does for a workflow what the present one does for a job, if any."""
    if click.get_current_context().command is kill:
        return f"cancel {workflow.id}" if not workflow.settled else None
    return f"run {workflow.id} --failed" if workflow.failures else None


async def _stream_or_report(
    cli: CliContext,
    store: Store,
    settings: LiveSettings,
    run: RunView,
    follows: bool,
    raw: bool = False,
) -> int:
    """Stream the run if `follows` is set, or else print its id. Return the exit code."""
    if follows:
        async with lending.while_waiting(store, run.workflow_id):
            return await stream(cli, store, settings, run, raw)
    cli.report(run, lambda _: [str(run.id)])
    if await following.is_paused(store, run.workflow_id):
        terminal.complain(f"Its workflow is paused. To go on:  orch run {run.workflow_id}")
    return 0
