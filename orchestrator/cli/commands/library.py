"""The `orch library` command, through which the Python library runs its graphs."""

import math
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import click
import msgspec
import trio

from config.loading import LiveSettings
from orchestrator import __version__
from orchestrator.actors.executor.adoption import enclosing_attempt
from orchestrator.cli.commands.workflows.attending import interrupt_on
from orchestrator.cli.context import CliContext, with_context
from orchestrator.cli.exits import Exit
from orchestrator.cli.output import terminal, wording
from orchestrator.cli.output.progress import open_progress
from orchestrator.operations.daemons.supervisor import ensure_supervisor
from orchestrator.operations.recovery import resuming
from orchestrator.operations.slurm.canceling import cancel_and_release
from orchestrator.operations.workflows import following, lending, starting, viewing
from orchestrator.operations.workflows.starting import RunOptions, Submission
from orchestrator.spec import programs, values
from orchestrator.spec.schema import DynamicJobs, WorkflowSpec
from orchestrator.store.db.database import Store
from protocol.errors import InvalidInput, WorkFailed, quoted
from protocol.library import PROTOCOL, OnSlurm, Request
from protocol.views import Event, WorkflowView


@click.command()
@with_context
def library(cli: CliContext) -> None:
    """Serve one request of the Python library, which it writes to stdin."""
    request, program = _read_request(), sys.stdin.buffer.readline()
    threading.Thread(target=_exit_with_the_caller, daemon=True).start()
    settings = LiveSettings(cli.home)
    submission = _submission(request, program, settings) if not request.workflow_id else None

    async def serve(store: Store) -> None:
        workflow_id = request.workflow_id
        if submission:
            workflow_id = await _start(store, settings, request, submission)
        if request.verb == "cancel":
            await cancel_and_release(store, workflow_id)
        elif request.verb != "submit":
            await _wait(store, settings, request, workflow_id)
        terminal.show_json(
            await resuming.report(store, settings.current(), workflow_id, request.wanted)
        )

    cli.with_store(serve)


def _read_request() -> Request:
    try:
        asked = msgspec.json.decode(sys.stdin.buffer.readline())
        if isinstance(asked, dict) and asked.get("protocol", 0) not in range(PROTOCOL + 1):
            raise InvalidInput(f"orch {__version__} is too old for this library. Upgrade it.")
        return msgspec.convert(asked, Request)
    except msgspec.DecodeError as error:
        raise InvalidInput(f"The options of the run are not valid: {error}.") from None


def _exit_with_the_caller() -> None:
    """Exit as abruptly as the script did. Running calls go on, and its next run adopts them."""
    while os.read(0, 1):
        pass
    os._exit(Exit.INTERRUPTED)


def _submission(request: Request, program: bytes, settings: LiveSettings) -> Submission:
    try:
        name = values.name(request.name)
    except ValueError as error:
        raise InvalidInput(f"The name {quoted(request.name)} {error}") from None
    workflow = WorkflowSpec(name, dynamic_jobs=DynamicJobs(request.max_depth))
    graph = programs.graph_of(programs.read_program(program), workflow)
    return Submission(graph, starting.submitter_here(settings.current(), request.output))


async def _start(store: Store, live: LiveSettings, request: Request, submission: Submission) -> int:
    settings = live.current()
    await starting.warn_of_lost_secrets(store, submission.submitter)
    inside = enclosing_attempt(store.home) if request.verb == "run" else None
    options = None if request.slurm else RunOptions(request.jobs, inside=inside)
    workflow_id = await resuming.store_or_resume(store, settings, submission, request.key, options)
    if request.slurm:
        await _submit_to_slurm(store, live, workflow_id, request.slurm)
    elif request.verb == "submit":
        await ensure_supervisor(store)
    return workflow_id


async def _submit_to_slurm(store: Store, live: LiveSettings, workflow_id: int, on: OnSlurm) -> None:
    from orchestrator.operations.slurm import slurm  # Lazy, to keep a local run quick.

    if not (await viewing.counts(store, workflow_id)).complete:
        choices = slurm.Choices(on.account, on.profile)
        plan = await slurm.submit(store, live.current(), workflow_id, choices, None)
        if notes := plan.rejections():
            raise WorkFailed(f"Slurm refused workflow {workflow_id}: {notes[0]}")


async def _wait(store: Store, settings: LiveSettings, request: Request, workflow_id: int) -> None:
    workflow, after = await starting.attend(store, workflow_id)
    if workflow.settled:
        await following.notify(store)
        return
    async with lending.while_waiting(store, workflow_id), trio.open_nursery() as nursery:
        if request.verb == "run":
            nursery.start_soon(_pause_on_a_signal, store, workflow_id)
        with (
            trio.move_on_after(math.inf if request.timeout is None else request.timeout),
            _progress(workflow) as watcher,
        ):
            await following.follow(store, settings, workflow_id, after, watcher)
        nursery.cancel_scope.cancel()


async def _pause_on_a_signal(store: Store, workflow_id: int) -> None:
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        await interrupt_on(signals, store, workflow_id)


@contextmanager
def _progress(workflow: WorkflowView) -> Iterator[following.Watcher]:
    """Show progress on a terminal. Elsewhere, say only why nothing is happening."""
    said = set()

    async def tell_of_stalls(now: WorkflowView, _: list[Event]) -> None:
        if now.stalled not in said:
            said.add(now.stalled)
            terminal.complain(*wording.stall(now))

    if not sys.stderr.isatty():
        yield tell_of_stalls
        return
    with open_progress(sys.stderr, workflow.total) as watcher:
        yield watcher
