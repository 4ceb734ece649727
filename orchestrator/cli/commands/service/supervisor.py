"""The `orch supervisor` commands."""

import signal
from collections.abc import Iterator
from typing import Literal

import click
import trio

from config.loading import LiveSettings
from config.logs import start_logging
from orchestrator.cli.context import (
    CliContext,
    log_format_option,
    log_options,
    slots_option,
    with_context,
    with_store,
)
from orchestrator.cli.exits import Exit
from orchestrator.cli.output import terminal
from orchestrator.cli.output.wording import local_time, plural
from orchestrator.operations.daemons import supervisor
from orchestrator.operations.daemons.staleness import InstallationReplaced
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
async def start(cli: CliContext, store: Store, slots: int | None, log_format: str | None) -> None:
    """Start a background supervisor, unless one is running."""
    cli.report(await supervisor.start(store, slots, log_format), _status)


@group.command()
@slots_option
@log_options
@with_context
def run(cli: CliContext, slots: int | None, log_format: str | None, quiet: bool) -> Exit:
    """Run a supervisor in the foreground.

    If another supervisor is active, this one waits as a standby.
    """
    try:
        return cli.with_store(lambda store: _supervise(cli, store, slots, log_format, quiet))
    except InstallationReplaced as replaced:
        replaced.restart()


async def _supervise(
    cli: CliContext, store: Store, slots: int | None, log_format: str | None, quiet: bool
) -> Exit:
    settings = LiveSettings(cli.home)
    start_logging(cli.home.path / "supervisor.log", settings, log_format, not quiet)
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
@click.option("--kill", is_flag=True, help="First kill the running jobs. They will run again.")
@with_context
def stop(cli: CliContext, drain: bool, kill: bool) -> None:
    """Stop the supervisor.

    By default, running jobs continue and the next supervisor picks them up.
    """
    if drain and kill:
        raise InvalidInput("--drain waits for jobs and --kill ends them. Give one.")
    jobs: Literal["drain", "kill", "leave"] = "drain" if drain else "kill" if kill else "leave"
    left = cli.with_store(lambda store: supervisor.stop(store, jobs), taking_over=["supervisor"])
    cli.report(left, lambda _: _status(left, "Stopped. No supervisor is running."))


@group.command()
@with_store
async def status(cli: CliContext, store: Store) -> None:
    """Show whether a supervisor is running."""
    cli.report(await supervisor.status(store), _status)


def _status(found: SupervisorView, if_none: str = _HOW_TO_START) -> Iterator[str]:
    if found.running:
        slots = f", with -j {found.slots}" if found.slots else ""
        since = local_time(found.started_at)
        yield f"A supervisor is running: pid {found.pid}, since {since}{slots}."
        ours = found.client_version
        yield f"Version: {found.version}" + (f" (this command is {ours})" * (found.version != ours))
    elif found.lease_pid:
        yield f"No supervisor is running, but a command stands in: pid {found.lease_pid}."
    else:
        yield if_none
    if found.standby_pids:
        yield f"Standing by: {', '.join(map(str, found.standby_pids))}."
    if found.running_jobs:
        yield f"In progress: {plural(found.running_jobs, 'job')}."
