"""The `orch delete`, `prune`, `backup`, `doctor` and `upgrade` commands."""

from collections.abc import Iterator

import click
import trio

from orchestrator.cli.context import CliContext, run, with_context, with_store, workflow_argument
from orchestrator.cli.exits import Exit
from orchestrator.cli.output.wording import plural, replacements
from orchestrator.operations.daemons import upgrading
from orchestrator.operations.service import deleting, upkeep
from orchestrator.operations.service.doctor import diagnose
from orchestrator.store.db.database import Store
from protocol.units import format_size
from protocol.worktrees import PrunedWithWorktrees, PrunedWorktree


@click.command()
@workflow_argument
@click.option("--force", is_flag=True, help="Cancel it first, if it is still going.")
@click.option("--logs", is_flag=True, help="Delete its jobs' log files too.")
@with_store
async def delete(cli: CliContext, store: Store, workflow_id: int, force: bool, logs: bool) -> None:
    """Delete a workflow, with its jobs, events and worktrees.

    ID is a workflow's id, or a name, which means only the latest workflow of that name. The files
    that its jobs made stay, and so does a branch that has not been merged.
    """
    done = await deleting.delete(store, workflow_id, force=force, with_logs=logs)
    first = f"Deleted workflow {done.id} ({done.name})."
    cli.report(done, lambda _: [first, *_describe_worktrees(done.worktrees)])


@click.command()
@click.option(
    "--older-than",
    required=True,
    metavar="AGE",
    help="How long ago they must have ended, such as 30d or 12h.",
)
@click.option("--logs", is_flag=True, help="Delete their jobs' log files too.")
@click.option("--dry-run", is_flag=True, help="Only say what would be deleted.")
@with_store
async def prune(cli: CliContext, store: Store, older_than: str, logs: bool, dry_run: bool) -> None:
    """Delete old finished workflows, with their events and worktrees.

    A run's branch is deleted only if it has been merged. A worktree that has uncommitted work is
    kept, and so is its workflow.
    """
    cli.report(await upkeep.prune(store, older_than, logs, dry_run), _describe_pruning)


def _describe_pruning(pruned: PrunedWithWorktrees) -> Iterator[str]:
    did = "Would prune" if pruned.dry_run else "Pruned"
    yield f"{did} {plural(len(pruned.workflows), 'workflow')}."
    yield from _describe_worktrees(pruned.worktrees, pruned.dry_run)


def _describe_worktrees(found: list[PrunedWorktree], dry_run: bool = False) -> Iterator[str]:
    removed, kept = ("Would remove", "Would keep") if dry_run else ("Removed", "Kept")
    for one in found:
        if one.kept_because:
            yield f"{kept} the worktree {one.path}. {one.kept_because}"
            continue
        if one.path:
            yield f"{removed} the worktree {one.path}."
        if one.deletes_branch:
            yield f"{removed} the merged branch {one.branch}."
        elif one.branch:
            yield f"{kept} the branch {one.branch}, which is unmerged or checked out."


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
