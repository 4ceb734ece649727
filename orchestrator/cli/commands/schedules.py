"""The `orch schedule` commands."""

import shlex
from collections.abc import Iterator
from datetime import datetime
from typing import Any, get_args

import click
from msgspec import structs

from config.loading import load_settings
from config.settings import Settings
from orchestrator.cli import options
from orchestrator.cli.context import CliContext, with_store
from orchestrator.cli.output import terminal
from orchestrator.cli.output.wording import local_time, no_supervisor, plural
from orchestrator.operations.common.folders import as_named
from orchestrator.operations.daemons import supervisor
from orchestrator.operations.schedules import backfilling, schedules
from orchestrator.operations.workflows import starting
from orchestrator.spec.inputs import parse_assignments
from orchestrator.store.db.database import Store
from orchestrator.store.graph.creating import Submitter
from protocol.schedules import (
    Backfill,
    BackfillRequest,
    CatchUp,
    Overlap,
    Schedule,
    ScheduleView,
    Triggered,
    Window,
)

_DAY = click.DateTime(["%Y-%m-%d"])
_inputs = click.option(
    "-i",
    "--input",
    "inputs",
    multiple=True,
    metavar="NAME=VALUE",
    help="An input of the workflow file. It may use {scheduled_for} and {scheduled_date}.",
)
_options = options.options(
    click.argument("name"),
    click.option(
        "--cron", metavar="EXPR", help='A cron expression, such as "30 2 * * mon-fri" or @daily.'
    ),
    click.option(
        "--every", metavar="AGE", help="An interval, such as 30s or 4h, counted from now."
    ),
    click.option("--at", metavar="TIME", help="Run once, at an ISO time or at the next HH:MM."),
    click.option(
        "--timezone", metavar="ZONE", help="The schedule's time zone. [default: this machine's]"
    ),
    click.option(
        "--catch-up",
        type=click.Choice(get_args(CatchUp)),
        help="Which missed windows to run. [default: latest]",
    ),
    click.option(
        "--max-catch-up",
        type=click.IntRange(1, 1000),
        metavar="N",
        help="Maximum number of missed or queued runs. [default: 100]",
    ),
    click.option(
        "--overlap",
        type=click.Choice(get_args(Overlap)),
        help="What to do if the previous run has not ended. [default: skip]",
    ),
    click.option(
        "--workflow",
        metavar="FILE",
        type=as_named,
        help="A workflow file, read again for each run.",
    ),
    _inputs,
    click.option("--agent", metavar="A", help="An agent to call."),
    click.option("--action", help="The agent's action."),
    click.option("--payload", metavar="JSON", help="The agent's payload."),
    options.work_options,
)
_name = click.argument("name")


@click.group("schedule")
def group() -> None:
    """Manage schedules, which run work at set times.

    Each time at which a schedule is due is called a window, and starts at most one run.
    """


@group.command()
@_options
@click.option("--paused", is_flag=True, help="Add the schedule in the paused state.")
@with_store
async def add(cli: CliContext, store: Store, inputs: tuple[str, ...], **chosen: Any) -> None:
    """Add a schedule.

    Its runs use the current folder and environment.
    """
    settings = load_settings(cli.home)
    given = _given(inputs=parse_assignments(inputs) or None, **chosen)
    added = await schedules.add(store, settings, given, _submitter(settings))
    await _report(cli, store, "Added", added)


@group.command("list")
@with_store
async def list_all(cli: CliContext, store: Store) -> None:
    """List the schedules."""
    cli.report(await schedules.list_all(store), _table)


@group.command()
@_name
@with_store
async def show(cli: CliContext, store: Store, name: str) -> None:
    """Show a schedule and its latest windows."""
    cli.report(await schedules.get(store, name), _details)


@group.command()
@_options
@options.unset_option
@click.option("--here", is_flag=True, help="Switch to the current folder and environment.")
@with_store
async def edit(cli: CliContext, store: Store, name: str, here: bool, **chosen: Any) -> None:
    """Change a schedule. Only the given options change."""
    inputs = parse_assignments(chosen.pop("inputs"))
    settings, changes = load_settings(cli.home), _given(**chosen)
    submitter = _submitter(settings) if here else None
    changes = changes if here or inputs else dict(options.something(changes))
    changed = await schedules.edit(store, settings, name, changes, submitter, inputs)
    await _report(cli, store, "Changed", changed)


@group.command()
@_name
@with_store
async def remove(cli: CliContext, store: Store, name: str) -> None:
    """Remove a schedule.

    A run that has already started continues.
    """
    removed = await schedules.remove(store, name)
    cli.report(removed, lambda _: [f"Removed the schedule {removed.name}."])


@group.command()
@click.argument("name", required=False)
@click.option("--all", "is_all", is_flag=True, help="Pause every schedule.")
@with_store
async def pause(cli: CliContext, store: Store, name: str | None, is_all: bool = False) -> None:
    """Pause a schedule until it is resumed."""
    await _set_paused(cli, store, name, is_all, True)


@group.command()
@click.argument("name", required=False)
@click.option("--all", "is_all", is_flag=True, help="Resume every paused schedule.")
@with_store
async def resume(cli: CliContext, store: Store, name: str | None, is_all: bool = False) -> None:
    """Resume a paused schedule.

    Windows that passed during the pause are not run.
    """
    await _set_paused(cli, store, name, is_all, False)


async def _set_paused(
    cli: CliContext, store: Store, name: str | None, is_all: bool, is_paused: bool
) -> None:
    if is_all == (name is not None):
        raise click.UsageError("Give either a schedule's name or --all.")
    verb = "Paused" if is_paused else "Resumed"
    if name is not None:
        await _report(cli, store, verb, await schedules.set_paused(store, name, is_paused))
        return
    changed = await schedules.set_all_paused(store, is_paused)
    nothing = f"There is no schedule to {'pause' if is_paused else 'resume'}."
    cli.report(changed, lambda _: [f"{verb} the schedule {x.name}." for x in changed] or [nothing])
    if any(one.next_at for one in changed) and not (await supervisor.status(store)).running:
        terminal.complain(no_supervisor("none will fire"))


@group.command()
@_name
@_inputs
@with_store
async def trigger(cli: CliContext, store: Store, name: str, inputs: tuple[str, ...]) -> None:
    """Run a schedule's work now, in the background."""
    settings, given = load_settings(cli.home), parse_assignments(inputs)
    cli.report(await schedules.trigger(store, settings, name, "manual", given), _started)


@group.command()
@_name
@click.option("--from", "first", type=_DAY, metavar="DATE", required=True, help="The first day.")
@click.option("--to", "last", type=_DAY, metavar="DATE", required=True, help="The last day.")
@click.option("--dry-run", is_flag=True, help="List the windows that would run, and store nothing.")
@with_store
async def backfill(
    cli: CliContext, store: Store, name: str, first: datetime, last: datetime, dry_run: bool
) -> None:
    """Run the past windows that have not run.

    Both days are included, and are in the schedule's time zone. The runs go oldest first, in the
    background.
    """
    request = BackfillRequest(first.date(), last.date(), dry_run)
    cli.report(
        await backfilling.backfill(store, load_settings(cli.home), name, request), _backfill_lines
    )


@group.command("next")
@_name
@click.option("-n", "--count", type=click.IntRange(1, 1000), default=5, show_default=True)
@with_store
async def coming(cli: CliContext, store: Store, name: str, count: int) -> None:
    """List the next times at which a schedule is due."""
    times = await schedules.coming(store, name, count)
    cli.report(times, lambda _: [f"{one.isoformat()}  {one:%a %Z}" for one in times])


@group.command()
@_name
@click.option("-n", "--limit", type=click.IntRange(1, 10**6), default=50, show_default=True)
@with_store
async def windows(cli: CliContext, store: Store, name: str, limit: int) -> None:
    """List past windows, including skipped ones."""
    cli.report(await schedules.list_windows(store, name, limit), _windows)


def _submitter(settings: Settings) -> Submitter:
    return structs.replace(starting.submitter_here(settings), folder=as_named())


def _given(payload: str | None, **chosen: Any) -> dict[str, Any]:
    value = None if payload is None else options.parse_payload(payload.encode())
    return options.given(Schedule, payload=value, **chosen)


async def _report(cli: CliContext, store: Store, verb: str, one: ScheduleView) -> None:
    """Print the changed schedule, and warn if no supervisor is running to fire it."""
    first = f" It is next due at {one.next_at.astimezone():%F %T %Z}." if one.next_at else ""
    cli.report(one, lambda _: [f"{verb} the schedule {one.name}.{first}"])
    if one.next_at and not (await supervisor.status(store)).running:
        terminal.complain(no_supervisor("it will not fire"))


def _started(run: Triggered) -> list[str]:
    step = f"logs -f {run.job_id}" if run.job_id else f"status {run.workflow_id}"
    return [f"Queued a run of {run.schedule}.", f"Next:  orch {step}"]


def _backfill_lines(done: Backfill) -> Iterator[str]:
    if done.dry_run:
        yield from (run.scheduled_for.isoformat() for run in done.runs)
    verb = "Would queue" if done.dry_run else "Queued"
    runs = plural(len(done.runs), "run")
    others = f" Windows that have a run already: {done.already_run:,}." if done.already_run else ""
    yield f"{verb} {runs} of {done.schedule}.{others}"
    if done.runs and not done.dry_run:
        yield f"Next:  orch schedule windows {shlex.quote(done.schedule)}"


def _table(found: list[ScheduleView]) -> list[str]:
    if not found:
        return ["No schedules yet. Add one with `orch schedule add NAME --every 1h -- COMMAND`."]
    rows = [
        (
            one.name,
            _when(one),
            "done" if one.done else local_time(one.next_at) or "paused",
            one.windows[0].status if one.windows else None,
            options.abridged(_work(one)),
        )
        for one in found
    ]
    return terminal.table(("NAME", "WHEN", "NEXT", "LAST", "RUNS"), rows, whole=["NEXT"])


def _when(one: ScheduleView) -> str:
    if one.at:
        return f"once at {one.at}"
    return f"{one.cron} ({one.timezone})" if one.cron else f"every {one.every}"


def _work(one: ScheduleView) -> str:
    if one.profile:
        return f"{one.profile}: {one.prompt or one.text}"
    return one.workflow or one.command or f"{one.agent} {one.action}"


def _details(one: ScheduleView) -> Iterator[str]:
    yield from options.key_lines(one, but=("coming", "windows"))
    yield ""
    yield from _windows(one.windows)


def _windows(found: list[Window]) -> list[str]:
    rows = [
        (
            local_time(one.scheduled_for),
            one.status + (f", with {one.count - 1:,} before it" if one.count > 1 else ""),
            f"job {one.job_id}"
            if one.job_id
            else one.workflow_id and f"workflow {one.workflow_id}",
            one.note or "",
        )
        for one in found
    ]
    headings = ("WINDOW", "STATUS", "RUN", "NOTE")
    return terminal.table(headings, rows) if rows else ["No window has come yet."]
