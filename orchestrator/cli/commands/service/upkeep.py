"""The `orch prune`, `backup`, `doctor` and `upgrade` commands."""

import click
import trio

from orchestrator.cli.context import CliContext, run, with_context, with_store
from orchestrator.cli.exits import Exit
from orchestrator.cli.output.wording import plural, replacements
from orchestrator.operations.daemons import upgrading
from orchestrator.operations.service import upkeep
from orchestrator.operations.service.doctor import diagnose
from orchestrator.store.db.database import Store
from protocol.units import format_size


@click.command()
@click.option(
    "--older-than",
    required=True,
    metavar="AGE",
    help="How long ago they must have ended, such as 30d or 12h.",
)
@click.option("--logs", is_flag=True, help="Delete their jobs' log files too.")
@click.option("--dry-run", is_flag=True, help="Only count the workflows that would be deleted.")
@with_store
async def prune(cli: CliContext, store: Store, older_than: str, logs: bool, dry_run: bool) -> None:
    """Delete old finished workflows and their events."""
    pruned = await upkeep.prune(store, older_than, logs, dry_run)
    count = plural(len(pruned.workflows), "workflow")
    cli.report(pruned, lambda _: [f"{'Would prune' if dry_run else 'Pruned'} {count}."])


@click.command()
@click.argument("file", type=click.Path())
@click.option("--force", is_flag=True, help="Overwrite an existing file.")
@with_store
async def backup(cli: CliContext, store: Store, file: str, force: bool) -> None:
    """Write a consistent copy of the database, without stopping any work."""
    made = await upkeep.back_up(store, file, force)
    cli.report(made, lambda _: [f"Wrote {made.path} ({format_size(made.size)})."])


@click.command()
@with_context
def doctor(cli: CliContext) -> Exit:
    """Check the home folder, the lease, the settings, the agents and the disk."""
    found = trio.run(diagnose, cli.home)
    cli.report(found, lambda _: [f"{c.status:8} {c.name}: {c.message}" for c in found.checks])
    return Exit.DONE if found.ok else Exit.FAILED


@click.command()
@with_context
def upgrade(cli: CliContext) -> Exit:
    """Migrate the database to this version, and replace any older orch that is using it.

    Run it after installing a newer orch. An older supervisor or server is restarted in the
    background, and a supervisor takes the place of an older `orch run`. Running jobs continue.
    """
    done = run(lambda: upgrading.upgrade(cli.home))
    last = f"The home folder is ready for orch {done.version}."
    cli.report(done, lambda _: [*replacements(done), last])
    return Exit.DONE if all(one.new_pid for one in done.replaced) else Exit.FAILED
