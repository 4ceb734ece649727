"""The `orch exec`, `rerun`, `retry` and `kill` commands."""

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
)
from orchestrator.store.db.database import Store
from protocol.runs import RunRequest, RunView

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
@with_store
async def rerun(
    cli: CliContext, store: Store, job: str, workflow_id: int | None, follow: bool
) -> int:
    """Start a new copy of an earlier run, and print its id."""
    settings, old = LiveSettings(cli.home), await runs.get(store, job, workflow_id)
    new = await runs.rerun(store, settings.current(), old.id, in_background=not follow)
    return await _stream_or_report(cli, store, settings, new, follow)


@click.command()
@_job_options
@with_store
async def retry(
    cli: CliContext, store: Store, job: str, workflow_id: int | None, follow: bool
) -> int:
    """Start another attempt of a run that did not succeed."""
    settings, old = LiveSettings(cli.home), await runs.get(store, job, workflow_id)
    run = await runs.retry(store, old.id, in_background=not follow)
    return await _stream_or_report(cli, store, settings, run, follow)


@click.command()
@click.argument("job")
@workflow_option
@with_store
async def kill(cli: CliContext, store: Store, job: str, workflow_id: int | None) -> None:
    """Kill a run, and wait until it has stopped."""
    run = await runs.get(store, job, workflow_id)
    await canceling.cancel(store, run.workflow_id, f"id:{run.id}")
    ended = await runs.get(store, f"id:{run.id}")
    cli.report(ended, lambda _: [f"Run {ended.id} ({ended.name}): {ended.status}."])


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
