"""The `orch run`, `create`, `submit`, `wait` and `cancel` commands."""

import os
import shlex
import signal
import sys
from collections.abc import AsyncIterator, Iterator

import click
import trio
from msgspec import structs

from config.home import Home
from config.loading import LiveSettings, load_settings
from config.settings import Settings
from orchestrator.actors.executor.adoption import enclosing_attempt
from orchestrator.cli.context import (
    CliContext,
    file_or_id,
    slots_option,
    with_context,
    with_store,
    workflow_argument,
)
from orchestrator.cli.exits import Exit
from orchestrator.cli.output import terminal, wording
from orchestrator.cli.output.progress import open_progress
from orchestrator.cli.output.summary import exit_code, summarise
from orchestrator.operations.common.folders import current_folder
from orchestrator.operations.workflows import canceling, following, lending, starting, viewing
from orchestrator.operations.workflows.checking import listable, read_workflow
from orchestrator.operations.workflows.starting import Move, RunOptions, Submission
from orchestrator.store.db.database import Store
from protocol.errors import InvalidInput, some
from protocol.views import Outline, WorkflowView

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


@click.command()
@click.argument("workflow", metavar="FILE|ID", type=click.Path(allow_dash=True))
@slots_option
@output_option
@_here_option
@click.option("--dry-run", is_flag=True, help="Check and list the jobs, but run nothing.")
@with_context
def run(
    cli: CliContext,
    workflow: str,
    slots: int | None,
    output: str | None,
    dry_run: bool,
    here: bool = False,
) -> Exit:
    """Run a workflow file to completion, or resume a stored workflow.

    Ctrl-C stops its jobs and leaves it resumable. A second Ctrl-C kills them at once.
    """
    settings = LiveSettings(cli.home)
    chosen, options = read_request(cli, settings.current(), workflow, slots, output, here)
    if not dry_run:
        return cli.with_store(lambda store: _run(cli, store, settings, chosen, options))
    outline = cli.with_store(
        lambda store: starting.dry_run(store, settings.current(), chosen, options)
    )
    if isinstance(chosen, Submission):
        outline = structs.replace(outline, warnings=chosen.graph.warnings)
    cli.report(listable(outline) if cli.as_json else outline, _dry_run_lines)
    return Exit.DONE


@click.command()
@click.argument("file", type=click.Path(allow_dash=True))
@output_option
@with_context
def create(cli: CliContext, file: str, output: str | None) -> None:
    """Store a workflow without starting it, and print its id."""
    settings = load_settings(cli.home)
    submission = _submission(file, settings, output)
    created = cli.with_store(lambda store: starting.create(store, submission, settings))
    cli.report(created, lambda _: [str(created.id)])


@click.command()
@click.argument("workflow", metavar="FILE|ID", type=click.Path(allow_dash=True))
@click.option(
    "--key",
    metavar="K",
    help="An idempotency key. Reusing it returns the same workflow and starts no new one.",
)
@slots_option
@output_option
@_here_option
@with_store
async def submit(
    cli: CliContext,
    store: Store,
    workflow: str,
    key: str | None,
    slots: int | None,
    output: str | None,
    here: bool = False,
) -> None:
    """Submit a workflow to the background supervisor, and print its id."""
    from orchestrator.operations.workflows import submitting  # Lazy, to keep `run` quick.

    settings = load_settings(cli.home)
    chosen, options = read_request(cli, settings, workflow, slots, output, here)
    submitted = await submitting.submit(store, settings, chosen, options, key)
    if isinstance(chosen, Submission):
        await starting.warn_of_lost_secrets(store, chosen.submitter)
    cli.report(submitted, lambda _: [str(submitted.id)])


@click.command()
@workflow_argument
@with_store
async def wait(cli: CliContext, store: Store, workflow_id: int) -> Exit:
    """Wait for a workflow, and exit with the same code as `run`. Ctrl-C leaves it running."""
    settings = LiveSettings(cli.home)
    workflow, after = await starting.attend(store, workflow_id)
    async with lending.while_waiting(store, workflow_id):
        workflow = await _follow(cli, store, settings, workflow, after)
    return await conclude(cli, store, workflow)


@click.command()
@workflow_argument
@click.option("--job", metavar="JOB", help="Cancel only this job, and what depends on it.")
@with_store
async def cancel(cli: CliContext, store: Store, workflow_id: int, job: str | None) -> None:
    """Cancel a workflow or a job, and wait until it has stopped."""
    workflow = await canceling.cancel(store, workflow_id, job)
    if workflow.on_slurm:
        from orchestrator.operations.slurm import slurm

        await slurm.release(store, workflow_id)
    cli.report(workflow, lambda _: [f"{wording.title(workflow)}: {wording.counts(workflow)}."])


def _submission(file: str, settings: Settings, output: str | None) -> Submission:
    graph = read_workflow(file)
    terminal.complain(*wording.warnings(graph.warnings))
    return Submission(graph, starting.submitter_here(settings, output))


def read_request(
    cli: CliContext,
    settings: Settings,
    workflow: str,
    slots: int | None,
    output: str | None,
    here: bool = False,
) -> tuple[Submission | int, RunOptions]:
    """Turn the FILE|ID argument and the flags into a submission or id, and its run options."""
    source = file_or_id(workflow)
    if here and not isinstance(source, int):
        raise InvalidInput("--here moves a stored workflow. Give its id, or leave --here out.")
    chosen = source if isinstance(source, int) else _submission(source, settings, output)
    folder = os.path.abspath(output) if output else None
    move = Move(current_folder(), str(cli.home.path)) if here else None
    return chosen, RunOptions(slots, folder, enclosing_attempt(cli.home), move_to=move)


async def _run(
    cli: CliContext,
    store: Store,
    settings: LiveSettings,
    chosen: Submission | int,
    options: RunOptions,
) -> Exit:
    own_slots = options.max_parallel
    if isinstance(chosen, Submission):
        await starting.warn_of_lost_secrets(store, chosen.submitter)
    else:
        own_slots = own_slots or (await viewing.workflow(store, chosen)).max_parallel
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        workflow, after = await starting.start(store, settings.current(), chosen, options)
        loan = lending.while_waiting(store, workflow.id, workflow.max_parallel != own_slots)
        async with loan, trio.open_nursery() as nursery:
            nursery.start_soon(_interrupt_on, signals, store, workflow.id)
            workflow = await _follow(cli, store, settings, workflow, after)
            nursery.cancel_scope.cancel()
    return await conclude(cli, store, workflow)


async def _follow(
    cli: CliContext, store: Store, settings: LiveSettings, workflow: WorkflowView, after: int
) -> WorkflowView:
    jobs = wording.plural(workflow.total, "job")
    terminal.tell(
        cli.progress, [f"{wording.title(workflow)}: {jobs}, logs in {workflow.output_dir}"]
    )
    if workflow.settled:
        return workflow
    with open_progress(cli.progress) as watcher:
        return await following.follow(store, settings, workflow.id, after, watcher)


async def conclude(cli: CliContext, store: Store, workflow: WorkflowView) -> Exit:
    """Print the workflow's final summary, and return the exit code."""
    terminal.tell(cli.progress, await summarise(store, workflow, _orch_command(cli.home)))
    if cli.as_json:
        terminal.tell(sys.stdout, [terminal.as_json(workflow)])
    return exit_code(workflow)


async def _interrupt_on(signals: AsyncIterator[int], store: Store, workflow_id: int) -> None:
    is_repeated = False
    async for _ in signals:
        await canceling.interrupt(store, workflow_id, at_once=is_repeated)
        if not is_repeated:
            terminal.complain("Stopping the jobs. Press Ctrl-C again to kill them at once.")
        is_repeated = True


def _orch_command(home: Home) -> str:
    """Return `orch` with any --home and --config flags needed to reach this home folder."""
    usual = Home.locate()
    words = ["--home", str(home.path)] if home.path != usual.path else []
    words += ["--config", str(home.config)] if home.config != usual.config else []
    return shlex.join(["orch", *words])


def _dry_run_lines(outline: Outline) -> Iterator[str]:
    for job in outline.jobs:
        yield job.name + (f"  (after {some(job.depends_on)})" if job.depends_on else "")
        yield from (f"    {line}" for line in job.command.strip().splitlines())
    yield f"\n{outline.name} can run here: {wording.plural(len(outline.jobs), 'job')}. Nothing ran."
