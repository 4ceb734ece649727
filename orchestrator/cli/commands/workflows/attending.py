"""The `orch wait` command, and the part of `orch run` that follows a workflow to its end."""

import signal
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import click
import trio

from config.loading import LiveSettings
from orchestrator.cli.commands.workflows.requests import warn_if_edited
from orchestrator.cli.context import CliContext, optional_workflow_argument, with_store
from orchestrator.cli.exits import Exit
from orchestrator.cli.output import terminal, wording
from orchestrator.cli.output.progress import open_progress
from orchestrator.cli.output.summary import exit_code, summarise
from orchestrator.operations.workflows import canceling, following, lending, starting, viewing
from orchestrator.operations.workflows.starting import RunOptions, Submission
from orchestrator.store.db.database import Store
from protocol.status import RERUN_AS_FAILED, WorkflowState
from protocol.views import WorkflowView


async def run(
    cli: CliContext,
    store: Store,
    settings: LiveSettings,
    chosen: Submission | int,
    options: RunOptions,
    nodes: int = 0,
) -> Exit:
    """Start or resume the workflow, follow it until it settles, and return the exit code."""
    own_slots = options.max_parallel
    if isinstance(chosen, Submission):
        await starting.warn_of_lost_secrets(store, chosen.submitter)
    else:
        stored = await viewing.counts(store, chosen)
        own_slots = own_slots or stored.max_parallel
        terminal.complain(*_nothing_to_run(stored, options))
        await warn_if_edited(cli, store, chosen)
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
