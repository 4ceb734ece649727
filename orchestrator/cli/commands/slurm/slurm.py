"""The `orch slurm`, `sync-status` and `actions` commands."""

from collections.abc import Iterator
from typing import Any

import click

from config.loading import load_settings
from config.settings import Profile
from orchestrator.cli.commands.workflows.requests import read_request, source_options, start_options
from orchestrator.cli.commands.workflows.running import file_or_id_argument, output_option
from orchestrator.cli.context import CliContext, run, with_context, with_store, workflow_argument
from orchestrator.cli.exits import Exit
from orchestrator.cli.options import options
from orchestrator.cli.output import terminal
from orchestrator.cli.output.wording import first_few, local_time, plural
from orchestrator.operations.slurm import slurm
from orchestrator.slurm.profiles import walltime_of
from orchestrator.store.db.database import Store
from protocol.cluster import AllocationView, SlurmPlan, Synced

_placement_options = options(
    click.option("--account", metavar="A", help="The Slurm account to charge."),
    click.option(
        "--partition", metavar="P", help="The partition. [default: the smallest that fits]"
    ),
    click.option("--qos", metavar="Q", help="The quality of service to ask for."),
    click.option("--walltime", metavar="T", help="Each allocation's walltime, such as 04:00:00."),
    click.option("--profile", metavar="P", help="The cluster profile. [default: from sinfo]"),
    click.option(
        "--auto-schedule/--no-auto-schedule",
        default=None,
        help="Have the supervisor ask for allocations as jobs need them, or ask only for those "
        "that are planned now. [default: on, or as it was submitted before]",
    ),
    click.option("--dry-run", is_flag=True, help="Show the scripts, and change nothing."),
)


@click.group("slurm")
def group() -> None:
    """Run workflows in Slurm allocations."""


@group.command()
@file_or_id_argument
@source_options
@start_options
@output_option
@_placement_options
@with_store
async def submit(
    cli: CliContext,
    store: Store,
    account: str | None,
    profile: str | None,
    dry_run: bool,
    partition: str | None = None,
    qos: str | None = None,
    walltime: str | None = None,
    auto_schedule: bool | None = None,
    **request: Any,
) -> Exit:
    """Start a workflow on Slurm, and print its id."""
    settings = load_settings(cli.home)
    chosen, run_options = read_request(cli, settings, slots=None, **request)
    plan = await slurm.submit(
        store,
        settings,
        chosen,
        slurm.Choices(account, profile, dry_run, partition, qos, walltime, auto_schedule),
        run_options.output_dir,
        after=run_options.after,
        no_cache=run_options.no_cache,
    )
    cli.report(plan, lambda _: _plan(plan) if plan.dry_run else [str(plan.id)])
    return _report_rejections(plan)


@group.command()
@workflow_argument
@click.option("--submit", "submits", is_flag=True, help="Request the first allocations now.")
@_placement_options
@with_store
async def regenerate(
    cli: CliContext, store: Store, workflow_id: int, submits: bool, **choices: Any
) -> Exit:
    """Plan allocations for a workflow's unfinished jobs."""
    settings = load_settings(cli.home)
    plan = await slurm.regenerate(store, settings, workflow_id, slurm.Choices(**choices), submits)
    cli.report(plan, _plan)
    return _report_rejections(plan)


@group.command()
@workflow_argument
@with_store
async def allocations(cli: CliContext, store: Store, workflow_id: int) -> None:
    """List a workflow's allocations."""
    cli.report(await slurm.list_allocations(store, workflow_id), _allocations)


@group.command()
@with_context
def profiles(cli: CliContext) -> None:
    """List the cluster profiles and their partitions."""
    cli.report(run(lambda: slurm.list_profiles(load_settings(cli.home))), _profiles)


@click.command("sync-status")
@workflow_argument
@click.option("--dry-run", is_flag=True, help="Only show what would change.")
@with_store
async def sync_status(cli: CliContext, store: Store, workflow_id: int, dry_run: bool) -> None:
    """Close Slurm allocations that have ended, and mark their jobs as lost."""
    cli.report(
        await slurm.sync_status(store, load_settings(cli.home), workflow_id, dry_run), _synced
    )


@click.command()
@workflow_argument
@with_store
async def actions(cli: CliContext, store: Store, workflow_id: int) -> None:
    """List a workflow's actions."""
    found = await slurm.list_actions(store, workflow_id)
    rows = [
        (
            a.id,
            a.trigger_type,
            a.action_type,
            a.scheduler,
            a.num_allocations,
            a.executed,
            a.is_recovery,
        )
        for a in found
    ]
    headings = ("ID", "TRIGGER", "TYPE", "SCHEDULER", "ALLOCATIONS", "EXECUTED", "RECOVERY")
    cli.report(found, lambda _: terminal.table(headings, rows, ("RECOVERY", "ALLOCATIONS")))


def _report_rejections(plan: SlurmPlan) -> Exit:
    """Print why Slurm rejected any allocations, and return the exit code."""
    notes = plan.rejections()
    terminal.complain(
        *(
            f"{note}\nCorrect that and submit again, or: orch slurm regenerate {plan.id}"
            for note in notes
        )
    )
    return Exit.FAILED if notes else Exit.DONE


def _plan(plan: SlurmPlan) -> Iterator[str]:
    for one in plan.schedulers:
        count = plural(one.num_allocations, "allocation")
        where = f" in {one.partition}" if one.partition else ""
        yield f"# {one.name}: {count} of {one.walltime}{where}, {one.triggers[0]}"
        if plan.dry_run:
            yield one.script
    if not plan.dry_run:
        yield f"Asked for {plural(len(plan.allocations), 'allocation')} now."


def _allocations(found: list[AllocationView]) -> list[str]:
    rows = [
        (a.id, a.slurm_job_id, a.scheduler, a.state, local_time(a.created_at), a.note)
        for a in found
    ]
    return terminal.table(("ID", "SLURM JOB", "SCHEDULER", "STATE", "REQUESTED", "NOTE"), rows)


def _profiles(found: dict[str, Profile]) -> list[str]:
    rows = [
        (name, p.name, p.cpus, p.memory_mb, p.gpus, walltime_of(p.max_walltime_secs), p.automatic)
        for name, profile in found.items()
        for p in profile.partitions
    ]
    return terminal.table(
        ("PROFILE", "PARTITION", "CPUS", "MB", "GPUS", "WALLTIME", "AUTOMATIC"), rows
    )


def _synced(done: Synced) -> Iterator[str]:
    yield from first_few([f"{name}: lost" for name in done.jobs])
    ended, lost = plural(len(done.allocations), "allocation"), plural(len(done.jobs), "job")
    yield f"Found {ended} ended and {lost} lost." + " Nothing was changed." * done.dry_run
