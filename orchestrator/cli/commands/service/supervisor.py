"""`orch supervisor`."""

import signal
from collections.abc import Iterator

import click
import trio

from config.loading import LiveSettings
from config.logs import start_logging
from orchestrator.cli.context import (
    CliContext,
    log_format_option,
    log_options,
    slots_option,
    with_store,
)
from orchestrator.cli.exits import Exit
from orchestrator.cli.output import terminal
from orchestrator.cli.output.wording import local_time, plural
from orchestrator.operations.daemons import supervisor
from orchestrator.operations.service import supervising
from orchestrator.store.db.database import Store
from protocol.errors import InvalidInput
from protocol.views import SupervisorView

_HOW_TO_START = "No supervisor is running. Start one with `orch supervisor start`."


@click.group("supervisor")
def group() -> None:
    """Start and stop the process that runs submitted work."""


@group.command()
@slots_option
@log_format_option
@with_store
async def start(door: CliContext, store: Store, slots: int | None, log_format: str | None) -> None:
    """Start one in the background, unless one is running."""
    door.report(await supervisor.start(store, slots, log_format), _status)


@group.command()
@slots_option
@log_options
@with_store
async def run(
    door: CliContext, store: Store, slots: int | None, log_format: str | None, quiet: bool
) -> Exit:
    """Be one in the foreground, or a standby if another holds the lease."""
    settings = LiveSettings(door.home)
    start_logging(door.home.path / "supervisor.log", settings, log_format, not quiet)
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        async with trio.open_nursery() as nursery:

            async def stop_on_signal() -> None:
                await anext(signals)
                nursery.cancel_scope.cancel()

            nursery.start_soon(stop_on_signal)
            await supervising.serve(store, settings, slots)
            terminal.complain("orch: this supervisor lost its lease to another, and exits.")
            nursery.cancel_scope.cancel()
            return Exit.FAILED
    return Exit.DONE


@group.command()
@click.option("--drain", is_flag=True, help="First wait for the running jobs to end.")
@click.option("--kill", is_flag=True, help="First end the running jobs. They will run again.")
@with_store
async def stop(door: CliContext, store: Store, drain: bool, kill: bool) -> None:
    """Stop it. Running jobs go on, for the next supervisor."""
    if drain and kill:
        raise InvalidInput("--drain waits for jobs and --kill ends them. Give one.")
    left = await supervisor.stop(store, "drain" if drain else "kill" if kill else "leave")
    door.report(left, lambda _: _status(left, "Stopped. No supervisor is running."))


@group.command()
@with_store
async def status(door: CliContext, store: Store) -> None:
    """Say whether one is running."""
    door.report(await supervisor.status(store), _status)


def _status(found: SupervisorView, if_none: str = _HOW_TO_START) -> Iterator[str]:
    if found.running:
        slots = f", with -j {found.slots}" if found.slots else ""
        since = local_time(found.started_at)
        yield f"A supervisor is running: pid {found.pid}, since {since}{slots}."
    elif found.lease_pid:
        yield f"No supervisor is running, but a command stands in: pid {found.lease_pid}."
    else:
        yield if_none
    if found.standby_pids:
        yield f"Standing by: {', '.join(map(str, found.standby_pids))}."
    if found.running_jobs:
        yield f"In progress: {plural(found.running_jobs, 'job')}."
