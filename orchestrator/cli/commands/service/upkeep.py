"""`orch prune`, `backup` and `doctor`."""

import click
import trio

from orchestrator.cli.context import CliContext, with_context, with_store
from orchestrator.cli.exits import Exit
from orchestrator.cli.output.wording import plural
from orchestrator.operations.service import upkeep
from orchestrator.operations.service.doctor import diagnose
from orchestrator.store.db.database import Store
from protocol.units import format_size


@click.command()
@click.option("--older-than", required=True, metavar="AGE", help="Such as 30d or 12h.")
@click.option("--logs", is_flag=True, help="Delete their jobs' log files too.")
@click.option("--dry-run", is_flag=True, help="Only count them.")
@with_store
async def prune(door: CliContext, store: Store, older_than: str, logs: bool, dry_run: bool) -> None:
    """Forget workflows that ended long ago, with their events."""
    pruned = await upkeep.prune(store, older_than, logs, dry_run)
    count = plural(len(pruned.workflows), "workflow")
    door.report(pruned, lambda _: [f"{'Would prune' if dry_run else 'Pruned'} {count}."])


@click.command()
@click.argument("file", type=click.Path())
@click.option("--force", is_flag=True, help="Replace a file that exists.")
@with_store
async def backup(door: CliContext, store: Store, file: str, force: bool) -> None:
    """Copy the database, consistently, while work goes on."""
    made = await upkeep.back_up(store, file, force)
    door.report(made, lambda _: [f"Wrote {made.path} ({format_size(made.size)})."])


@click.command()
@with_context
def doctor(door: CliContext) -> Exit:
    """Check the home folder, the lease, the settings, the agents and the disk."""
    found = trio.run(diagnose, door.home)
    door.report(found, lambda _: [f"{c.status:8} {c.name}: {c.message}" for c in found.checks])
    return Exit.DONE if found.ok else Exit.FAILED
