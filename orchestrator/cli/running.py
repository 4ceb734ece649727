"""`orch run`, `create` and `cancel`."""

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
from orchestrator.actors.adoption import enclosing_ticket
from orchestrator.cli import terminal, wording
from orchestrator.cli.door import COUNT, Door, file_or_id, with_door, with_store, workflow_argument
from orchestrator.cli.exits import Exit
from orchestrator.cli.progress import open_progress
from orchestrator.cli.summary import exit_code, summarise
from orchestrator.operations import following, starting
from orchestrator.operations.checking import read_workflow
from orchestrator.operations.starting import RunOptions, Submission
from orchestrator.store.database import Store
from protocol.errors import some
from protocol.views import Outline

_slots_option = click.option(
    "-j",
    "--jobs",
    "max_parallel",
    type=COUNT,
    metavar="N",
    help="Run N jobs at once, whatever they ask for. [default: as many as fit]",
)
_output_option = click.option(
    "-o",
    "--output",
    "--output-dir",
    "output",
    metavar="DIR",
    type=click.Path(),
    help="Where logs go. [default: output]",
)


@click.command()
@click.argument("workflow", metavar="FILE|ID", type=click.Path(allow_dash=True))
@_slots_option
@_output_option
@click.option("--dry-run", is_flag=True, help="Make the checks and list the jobs, but run nothing.")
@with_door
def run(
    door: Door, workflow: str, max_parallel: int | None, output: str | None, dry_run: bool
) -> Exit:
    """Run a workflow file to its end, or resume a stored workflow.

    Ctrl-C stops its jobs and leaves it resumable. A second Ctrl-C does not wait for them.
    """
    source, settings = file_or_id(workflow), LiveSettings(door.home)
    chosen = source if isinstance(source, int) else _submission(source, settings.current(), output)
    options = RunOptions(
        max_parallel, os.path.abspath(output) if output else None, enclosing_ticket(door.home)
    )
    if not dry_run:
        return door.with_store(lambda store: _run(door, store, settings, chosen, options))
    outline = door.with_store(
        lambda store: starting.rehearse(store, settings.current(), chosen, options)
    )
    if isinstance(chosen, Submission):
        outline = structs.replace(outline, warnings=chosen.graph.warnings)
    door.report(outline, _rehearsal)
    return Exit.DONE


@click.command()
@click.argument("file", type=click.Path(allow_dash=True))
@_output_option
@with_door
def create(door: Door, file: str, output: str | None) -> None:
    """Store a workflow without starting it, and print its id."""
    submission = _submission(file, load_settings(door.home), output)
    created = door.with_store(lambda store: starting.create(store, submission))
    door.report(created, lambda _: [str(created.id)])


@click.command()
@workflow_argument
@click.option("--job", metavar="JOB", help="Cancel only this job, and what depends on it.")
@with_store
async def cancel(door: Door, store: Store, workflow_id: int, job: str | None) -> None:
    """Cancel a workflow or a job, and wait until it has stopped."""
    workflow = await following.cancel(store, workflow_id, job)
    door.report(workflow, lambda _: [f"{wording.title(workflow)}: {wording.counts(workflow)}."])


def _submission(file: str, settings: Settings, output: str | None) -> Submission:
    graph = read_workflow(file)
    terminal.complain(*wording.warnings(graph.warnings))
    return Submission(graph, starting.submitter_here(settings, output))


async def _run(
    door: Door, store: Store, settings: LiveSettings, chosen: Submission | int, options: RunOptions
) -> Exit:
    stream = sys.stderr if door.as_json else sys.stdout
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        workflow, after = await starting.start(store, settings.current(), chosen, options)
        jobs = wording.plural(workflow.total, "job")
        terminal.tell(stream, [f"{wording.title(workflow)}: {jobs}, logs in {workflow.output_dir}"])
        if not workflow.settled:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(_interrupt_on, signals, store, workflow.id)
                with open_progress(stream) as watcher:
                    workflow = await following.follow(store, settings, workflow.id, after, watcher)
                nursery.cancel_scope.cancel()
    terminal.tell(stream, await summarise(store, workflow, _spelled(door.home)))
    if door.as_json:
        terminal.tell(sys.stdout, [terminal.as_json(workflow)])
    return exit_code(workflow)


async def _interrupt_on(signals: AsyncIterator[int], store: Store, workflow_id: int) -> None:
    is_repeated = False
    async for _ in signals:
        await following.interrupt(store, workflow_id, at_once=is_repeated)
        if not is_repeated:
            terminal.complain("Stopping the jobs. Press Ctrl-C again to kill them at once.")
        is_repeated = True


def _spelled(home: Home) -> str:
    usual = Home.locate()
    words = ["--home", str(home.path)] if home.path != usual.path else []
    words += ["--config", str(home.config)] if home.config != usual.config else []
    return shlex.join(["orch", *words])


def _rehearsal(outline: Outline) -> Iterator[str]:
    for job in outline.jobs:
        yield job.name + (f"  (after {some(job.depends_on)})" if job.depends_on else "")
        yield from (f"    {line}" for line in job.command.strip().splitlines())
    yield f"\n{outline.name} can run here: {wording.plural(len(outline.jobs), 'job')}. Nothing ran."
