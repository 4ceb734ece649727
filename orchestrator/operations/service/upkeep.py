"""Prunes old workflows, and backs up the database."""

import logging
import os
import tempfile
import time
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import trio

from config.loading import LiveSettings
from config.syncing import make_folder, sync_folder
from orchestrator.actors.notifier import targets_of
from orchestrator.operations.service import old_worktrees
from orchestrator.operations.slurm import slurm
from orchestrator.store import cache
from orchestrator.store.db import authors
from orchestrator.store.db.database import Store
from orchestrator.store.service import deliveries, upkeep
from protocol.ai_runs import RAW_SUFFIX
from protocol.errors import Conflict, InvalidInput, StoreUnavailable, some
from protocol.units import parse_duration
from protocol.views import Backup
from protocol.worktrees import PrunedWithWorktrees, PrunedWorktree

log = logging.getLogger(__name__)

_RETENTION_SECS = 60


async def prune(
    store: Store, older_than: str, with_logs: bool, dry_run: bool = False
) -> PrunedWithWorktrees:
    """Delete the workflows that ended more than `older_than` ago, and free the space they took.

    Their logs inside the home folder are always deleted, and the others only if `with_logs` is set.
    A workflow that still has an allocation is kept until Slurm has ended that, and one with
    uncommitted work in a worktree is kept until that is gone.
    """
    before = _moment(older_than)
    if dry_run:
        foreseen = PrunedWithWorktrees([], dry_run, [])
        for workflow_id in await store.read(upkeep.prunable, before):
            plan = await old_worktrees.plan(store, workflow_id, with_logs)
            foreseen.worktrees.extend(plan.keeping or plan.removals.values())
            if not plan.keeping:
                foreseen.workflows.append(workflow_id)
        return foreseen
    for workflow_id in await store.read(upkeep.holding_nodes, before):
        await slurm.release(store, workflow_id)
    if kept := await store.read(upkeep.holding_nodes, before):
        ids = some([str(one) for one in kept])
        log.warning("These workflows are kept until Slurm has ended their allocations: %s", ids)
    pruned = await _delete(store, before, with_logs, may_rebuild=True)
    if pruned.workflows:
        ids = some([str(one) for one in pruned.workflows])
        await store.urgent_request(authors.note_change, f"pruned the workflows {ids}")
    return pruned


def _moment(older_than: str) -> float:
    try:
        return time.time() - parse_duration(older_than)
    except ValueError:
        raise InvalidInput("The age is not a duration. Write it like 30d or 12h.") from None


async def _delete(
    store: Store, before: float, with_logs: bool, may_rebuild: bool
) -> PrunedWithWorktrees:
    """Delete the prunable workflows and their worktrees. Each has a transaction of its own."""
    pruned = PrunedWithWorktrees([], False, [])
    for workflow_id in await store.read(upkeep.prunable, before):
        plan = await old_worktrees.plan(store, workflow_id, with_logs)
        if plan.keeping:
            pruned.worktrees.extend(plan.keeping)
            continue
        logs = await store.urgent_request(upkeep.prune_workflow, workflow_id, before)
        if logs is not None:
            pruned.workflows.append(workflow_id)
            # Only now is it sure that no reset will put the worktrees to use again.
            pruned.worktrees.extend(await remove_files(store, plan, logs, with_logs))
    await store.urgent_request(upkeep.prune_other_events, before)
    if pruned.workflows:
        await store.urgent_request(cache.forget_unused_fingerprints)
    try:
        await store.shrink(may_rebuild)
    except StoreUnavailable as error:
        log.warning("The database will reuse the space, but cannot shrink now. %s", error)
    return pruned


async def remove_files(
    store: Store, plan: old_worktrees.Plan, logs: list[str], with_logs: bool
) -> list[PrunedWorktree]:
    """Remove a deleted workflow's worktrees and logs, and return what was done to the worktrees.

    Logs outside the home folder stay, unless `with_logs` is set.
    """
    done = await old_worktrees.carry_out(plan)
    doomed = [one for one in logs if with_logs or Path(one).is_relative_to(store.home.path)]
    await trio.to_thread.run_sync(_remove, doomed)
    return done


async def run_retention(store: Store, settings: LiveSettings) -> None:
    """Periodically prune old workflows, and drop notifications whose target was removed."""
    while True:
        retention = settings.current().retention
        if retention.older_than:
            before = _moment(retention.older_than)
            pruned = await _delete(store, before, retention.delete_logs, may_rebuild=False)
            if pruned.workflows:
                log.info("Pruned old workflows", extra={"count": len(pruned.workflows)})
        if dropped := await store.write(deliveries.drop_all_but, targets_of(settings.current())):
            log.warning("Dropped %d notifications whose target has left the settings", dropped)
        await trio.sleep(_RETENTION_SECS)


async def back_up(store: Store, file: str | None, replace: bool = False) -> Backup:
    """Write one consistent copy of the database, by default into the home folder."""
    default = store.home.path / "backups" / f"orch-{datetime.now(UTC):%Y%m%dT%H%M%S.%fZ}.db"
    path = Path(os.path.abspath(file)) if file else default
    is_at_home = Path(os.path.realpath(path)).parent == Path(os.path.realpath(store.home.path))
    if is_at_home and (os.path.lexists(path) or path.name.startswith(store.home.database.name)):
        raise InvalidInput(f"{path} would replace a file of the home folder. Name another.")
    if file and os.path.lexists(path) and not replace:
        raise Conflict(f"{path} exists already. Name another file, or replace it with --force.")
    try:
        make_folder(path.parent)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".orch-") as scratch:
            draft = Path(scratch, "copy")
            draft.touch(0o600)  # Private, because the database holds environment variables.
            await store.copy_to(draft)
            draft.replace(path)
        sync_folder(path.parent)
    except OSError as error:
        raise InvalidInput(
            f"{path}: cannot write it: {error.strerror}. Check the path and its disk."
        ) from None
    return Backup(str(path), path.stat().st_size)


def _remove(paths: list[str]) -> None:
    for path in paths:
        for file in (path, path + RAW_SUFFIX):
            with suppress(OSError):
                os.unlink(file)
