"""The `orch run`, `create`, `submit`, `wait`, `pause` and `cancel` commands."""

import os
import shlex
import signal
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from typing import Any

import click
import trio
from msgspec import structs

from config.loading import LiveSettings, load_settings
from orchestrator.cli.commands.workflows.requests import (
    PATH,
    Source,
    read_request,
    source_options,
    start_options,
)
from orchestrator.cli.context import (
    CliContext,
    optional_workflow_argument,
    slots_option,
    with_context,
    with_store,
    workflow_argument,
)
from orchestrator.cli.exits import Exit
from orchestrator.cli.naming import FILE_OR_WORKFLOW
from orchestrator.cli.output import terminal, wording
from orchestrator.cli.output.progress import open_progress
from orchestrator.cli.output.summary import exit_code, summarise
from orchestrator.operations.workflows import (
    canceling,
    following,
    lending,
    starting,
    viewing,
)
from orchestrator.operations.workflows.checking import listable
from orchestrator.operations.workflows.starting import RunOptions, Submission
from orchestrator.store.db.database import Store
from protocol.errors import some
from protocol.status import RERUN_AS_FAILED, WorkflowState
from protocol.views import Outline, WorkflowView

file_or_id_argument = click.argument(
    "workflow", metavar="FILE|ID", type=FILE_OR_WORKFLOW, required=False
)
output_option = click.option(
    "-o",
    "--output",
    "--output-dir",
    "output",
    metavar="DIR",
    type=click.Path(),
    help="The folder for job logs. [default: output]",
)
_here_option = click.option(
    "--here", is_flag=True, help="Move a stored workflow to the current folder first."
)
_failed_option = click.option(
    "--failed", is_flag=True, help="Run a stored workflow's failed and canceled jobs again."
)


@click.command()
@file_or_id_argument
@source_options
@start_options
@slots_option
@output_option
@_here_option
@_failed_option
@click.option("--dry-run", is_flag=True, help="Check and list the jobs, but run nothing.")
@click.option(
    "--this-host", is_flag=True, help="In a Slurm allocation, run the jobs only on this host."
)
@with_context
def run(cli: CliContext, dry_run: bool, this_host: bool = False, **request: Any) -> Exit:
    """Run a workflow file or a list to completion, or resume a stored workflow.

    ID is a workflow's id, or a name, which means the latest workflow of that name.

    Inside sbatch or salloc, the jobs run on all of the allocation's nodes.

    Ctrl-C stops its jobs and leaves it resumable. A second Ctrl-C kills them at once.
    """
    settings = LiveSettings(cli.home)
    chosen, options = read_request(cli, settings.current(), **request)
    nodes = 0
    if "SLURM_JOB_ID" in os.environ and not this_host:
        from orchestrator.operations.slurm import spreading  # Lazy, to keep `run` quick.

        nodes = spreading.nodes_to_use()
    options = structs.replace(options, is_spread=bool(nodes))
    if not dry_run:
        return cli.with_store(
            lambda store: _run(cli, store, settings, chosen, options, nodes), runs_jobs=not nodes
        )

    async def check_only(store: Store) -> Outline:
        await _warn_if_edited(cli, store, chosen)
        return await starting.dry_run(store, settings.current(), chosen, options)

    outline = cli.with_store(check_only)
    if isinstance(chosen, Submission):
        outline = structs.replace(outline, warnings=chosen.graph.warnings)
    cli.report(listable(outline) if cli.as_json else outline, _dry_run_lines)
    return Exit.DONE


@click.command()
@click.argument("file", metavar="FILE", type=PATH, required=False)
@source_options
@output_option
@with_context
def create(cli: CliContext, file: str | None, output: str | None, **source: Any) -> None:
    """Store a workflow without starting it, and print its id."""
    settings = load_settings(cli.home)
    submission = Source(**source).submission(file, settings, output)
    created = cli.with_store(lambda store: starting.create(store, submission, settings))
    cli.report(created, lambda _: [str(created.id)])


@click.command()
@file_or_id_argument
@source_options
@start_options
@click.option(
    "--key",
    metavar="K",
    help="An idempotency key. Reusing it returns the same workflow, and refuses a different one.",
)
@slots_option
@output_option
@_here_option
@_failed_option
@with_store
async def submit(cli: CliContext, store: Store, key: str | None, **request: Any) -> None:
    """Submit a workflow to the background supervisor, and print its id."""
    from orchestrator.operations.workflows import submitting  # Lazy, to keep `run` quick.

    settings = load_settings(cli.home)
    chosen, options = read_request(cli, settings, **request)
    await _warn_if_edited(cli, store, chosen)
    submitted = await submitting.submit(store, settings, chosen, options, key)
    if isinstance(chosen, Submission):
        await starting.warn_of_lost_secrets(store, chosen.submitter)
    cli.report(submitted, lambda _: [str(submitted.id)])


@click.command()
@optional_workflow_argument
@with_store
async def wait(cli: CliContext, store: Store, workflow_id: int | None) -> Exit:
    """Wait for a workflow, and exit with the same code as `run`. Ctrl-C leaves it running.

    ID is a workflow's id or name. Without it, the command waits for the latest workflow.
    """
    settings, workflow_id = LiveSettings(cli.home), await viewing.or_latest(store, workflow_id)
    workflow, after = await starting.attend(store, workflow_id)
    async with lending.while_waiting(store, workflow_id):
        workflow = await _follow(cli, store, settings, workflow, after)
    return await conclude(cli, store, workflow)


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
    workflow = await canceling.cancel(store, workflow_id, job, force=force)
    if workflow.on_slurm:
        from orchestrator.operations.slurm import slurm

        await slurm.release(store, workflow_id)
    lines = [f"{wording.title(workflow)}: {wording.counts(workflow)}."]
    if job is None and not force and not workflow.settled and not workflow.complete:
        again = f"{cli.orch_command} cancel {workflow_id} --force"
        lines.append(f"Its `always` jobs are still running. To stop them:  {again}")
    cli.report(workflow, lambda _: lines)


async def _run(
    cli: CliContext,
    store: Store,
    settings: LiveSettings,
    chosen: Submission | int,
    options: RunOptions,
    nodes: int = 0,
) -> Exit:
    own_slots = options.max_parallel
    if isinstance(chosen, Submission):
        await starting.warn_of_lost_secrets(store, chosen.submitter)
    else:
        stored = await viewing.counts(store, chosen)
        own_slots = own_slots or stored.max_parallel
        terminal.complain(*_nothing_to_run(stored, options))
        await _warn_if_edited(cli, store, chosen)
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        workflow, after = await starting.start(store, settings.current(), chosen, options)
        loan = lending.while_waiting(store, workflow.id, workflow.max_parallel != own_slots)
        async with (
            loan,
            _on_nodes(store, settings, workflow, nodes),
            trio.open_nursery() as nursery,
        ):
            nursery.start_soon(interrupt_on, signals, store, workflow.id)
            workflow = await _follow(cli, store, settings, workflow, after)
            nursery.cancel_scope.cancel()
    return await conclude(cli, store, workflow)


def _nothing_to_run(stored: WorkflowView, options: RunOptions) -> list[str]:
    """Say so if the summary that follows is only that of an earlier run."""
    if stored.state is not WorkflowState.DONE:
        return []
    if not stored.count(*RERUN_AS_FAILED):
        advice = "To run it afresh, give its file."
    elif options.reruns_failed:
        return []
    else:
        advice = "To run its failures again, add --failed."
    return [f"{wording.title(stored)} has ended already, so nothing runs. {advice}"]


async def _warn_if_edited(cli: CliContext, store: Store, chosen: Submission | int) -> None:
    """Warn if a stored workflow's file has changed, since the stored version is what runs."""
    if not isinstance(chosen, int):
        return
    from orchestrator.operations.workflows import sources  # Lazy, to keep `run FILE` quick.

    if path := await sources.changed_file(store, chosen):
        terminal.complain(
            f"warning: {path} has changed since workflow {chosen} was stored, and the stored "
            "version is the one that runs.",
            f"To apply the changes:  {cli.orch_command} reinitialize {chosen} "
            f"--spec {shlex.quote(path)}",
        )


@asynccontextmanager
async def _on_nodes(
    store: Store, settings: LiveSettings, workflow: WorkflowView, nodes: int
) -> AsyncIterator[None]:
    """Keep runners on the allocation's nodes during the block, if the workflow is spread."""
    if workflow.settled or not (workflow.on_slurm and await starting.is_spread(store, workflow.id)):
        yield
        return
    from orchestrator.operations.slurm import spreading

    if not nodes:
        async with spreading.gathered(store, settings, workflow.id):
            yield
        return
    from orchestrator.web.server import open_private_server

    address = await spreading.own_address(settings.current())
    async with (
        open_private_server(store, settings, address) as (url, token),
        spreading.open_runners(store, settings, workflow.id, nodes, url, token),
    ):
        yield


async def _follow(
    cli: CliContext, store: Store, settings: LiveSettings, workflow: WorkflowView, after: int
) -> WorkflowView:
    jobs = wording.plural(workflow.total, "job")
    opening = f"{wording.title(workflow)}: {jobs}, logs in {workflow.output_dir}"
    held = [f"It begins once workflow {workflow.after} has ended."] if workflow.after else []
    terminal.tell(cli.progress, [opening, *held])
    if workflow.settled:
        await following.notify(store)
        return workflow
    with open_progress(cli.progress, workflow.total) as watcher:
        return await following.follow(store, settings, workflow.id, after, watcher)


async def conclude(cli: CliContext, store: Store, workflow: WorkflowView) -> Exit:
    """Print the workflow's final summary, and return the exit code."""
    with following.unless_deleted(workflow.id):
        terminal.tell(cli.progress, await summarise(store, workflow, cli.orch_command))
    if cli.as_json:
        terminal.tell_json(workflow)
    return exit_code(workflow)


async def interrupt_on(signals: AsyncIterator[int], store: Store, workflow_id: int) -> None:
    """Pause the workflow at the first signal, and kill its jobs at the next."""
    is_repeated = False
    async for _ in signals:
        await canceling.interrupt(store, workflow_id, at_once=is_repeated)
        if not is_repeated:
            terminal.complain("Stopping the jobs. Press Ctrl-C again to kill them at once.")
        is_repeated = True


def _dry_run_lines(outline: Outline) -> Iterator[str]:
    for job in outline.jobs:
        after = f"  (after {some(job.depends_on)})" if job.depends_on else ""
        remark = ": ".join(filter(None, ("cached" * job.cached, job.note)))
        yield job.name + after + (f"  [{remark}]" if remark else "")
        yield from (f"    {line}" for line in job.command.strip().splitlines())
    jobs = wording.plural(len(outline.jobs), "job")
    if cached := sum(job.cached for job in outline.jobs):
        jobs += f" ({cached:,} cached)"
    yield f"\n{outline.name} can run here: {jobs}. Nothing ran."
