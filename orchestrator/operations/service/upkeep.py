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
from orchestrator.actors.notifier import targets_of
from orchestrator.store.db.database import Store
from orchestrator.store.service import deliveries, upkeep
from protocol.errors import Conflict, InvalidInput
from protocol.units import parse_duration
from protocol.views import Backup, Pruned

log = logging.getLogger(__name__)

_RETENTION_SECS = 60


async def prune(store: Store, older_than: str, with_logs: bool, dry_run: bool = False) -> Pruned:
    """Delete the workflows that ended more than `older_than` ago.

    Their logs inside the home folder are always deleted, and the others only if `with_logs` is set.
    """
    try:
        before = time.time() - parse_duration(older_than)
    except ValueError:
        raise InvalidInput("The age is not a duration. Write it like 30d or 12h.") from None
    chosen = await store.read(upkeep.prunable, before)
    if dry_run:
        return Pruned(chosen, dry_run)
    pruned = []
    for workflow_id in chosen:  # One transaction each, so that running work is not held up.
        logs = await store.write(upkeep.prune_workflow, workflow_id, before)
        if logs is not None:
            pruned.append(workflow_id)
            doomed = [one for one in logs if with_logs or Path(one).is_relative_to(store.home.path)]
            await trio.to_thread.run_sync(_remove, doomed)
    await store.write(upkeep.prune_other_events, before)
    return Pruned(pruned, dry_run)


async def run_retention(store: Store, settings: LiveSettings) -> None:
    """Periodically prune old workflows, and drop notifications whose target was removed."""
    while True:
        retention = settings.current().retention
        if retention.older_than:
            pruned = await prune(store, retention.older_than, retention.delete_logs)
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
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".orch-") as scratch:
            draft = Path(scratch, "copy")
            draft.touch(0o600)  # Private, because the database holds environment variables.
            await store.copy_to(draft)
            draft.replace(path)
    except OSError as error:
        raise InvalidInput(f"{path}: cannot write it: {error.strerror}. Check the path.") from None
    return Backup(str(path), path.stat().st_size)


def _remove(paths: list[str]) -> None:
    for path in paths:
        with suppress(OSError):
            os.unlink(path)
