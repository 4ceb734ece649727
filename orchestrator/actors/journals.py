"""Carries results from a runner to the database through the shared output folder.

A runner that cannot deliver an outcome writes it to `<output>/journal/`, in a file of its own
that appears whole or not at all. An outcome counts only while its attempt is open and is that
runner's, and row ids are never reused. So it is applied once, however often it is read or sent.
"""

import logging
import os
import time
from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import msgspec
import trio

from config.loading import LiveSettings
from config.settings import Settings
from config.syncing import sync_folder
from orchestrator.actors.agent import Agents
from orchestrator.actors.planner.recording import record
from orchestrator.store import lifecycle
from orchestrator.store.cluster import allocations, holdings
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph import prompting
from orchestrator.store.queries import attempts
from protocol import lazy
from protocol.errors import StoreUnavailable
from protocol.messages import Outcome, Report
from protocol.status import Cause

log = logging.getLogger(__name__)

_FOLDER = "journal"
_NAME = lazy.regex(r"(?P<runner_id>.+)\.\d+\.json")
_POLL = 2.0


class _Entry(NamedTuple):
    path: Path
    runner_id: str
    outcome: Outcome


def write(output_dir: str, runner_id: str, outcome: Outcome) -> Path:
    """Put an outcome in the journal, sync it, and return its path. Raises OSError."""
    path = Path(output_dir, _FOLDER, f"{runner_id}.{outcome.attempt_row_id}.json")
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".draft")
    draft.unlink(missing_ok=True)
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(msgspec.json.encode(outcome))
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    for folder in (path.parent, Path(output_dir)):
        sync_folder(folder)
    return path


def remove(paths: Iterable[Path]) -> None:
    """Delete entries that have been committed, and their folder once it is empty."""
    for path in paths:
        with suppress(OSError):
            path.unlink(missing_ok=True)
            path.parent.rmdir()


async def run_reader(store: Store, settings: LiveSettings) -> None:
    """Apply what any runner has journaled, until canceled."""
    while True:
        with suppress(StoreUnavailable):
            await apply(store, settings.current(), None)
        await trio.sleep(_POLL)


async def apply(store: Store, settings: Settings, runner_ids: Collection[str] | None) -> None:
    """Record the outcomes that these runners have journaled, and remove them. None means all.

    Call this before closing a runner's attempts as lost. Any process may call it at any time.
    """
    held = await store.read(holdings.output_folders)
    folders = {folder for one, folder in held if runner_ids is None or one in runner_ids}
    if not folders:
        return
    entries = await trio.to_thread.run_sync(_read, folders, runner_ids, abandon_on_cancel=True)
    # Several home folders may share an output folder, so a stranger's entries are left alone.
    known = await store.read(holdings.allocations_of, {one.runner_id for one in entries})
    if not (entries := [one for one in entries if one.runner_id in known]):
        return
    by_runner = defaultdict(list)
    for entry in entries:
        by_runner[entry.runner_id].append(entry.outcome)
    async with trio.open_nursery() as nursery:
        agents = Agents(nursery)
        ended = {one: await agents.interpret(settings, own) for one, own in by_runner.items()}
        nursery.cancel_scope.cancel()
    await store.urgent_request(_record, ended, known, settings)
    await trio.to_thread.run_sync(remove, [one.path for one in entries], abandon_on_cancel=True)


def _record(
    db: Transaction,
    ended: dict[str, list[Outcome]],
    tags: dict[str, str | None],
    settings: Settings,
) -> None:
    settings = prompting.with_profiles(db, settings)
    with lifecycle.settling(db, now := time.time()):
        for runner_id, outcomes in ended.items():
            # The runner's other attempts are listed, since a report hands back what it omits.
            others = list(attempts.held_by(db, runner_id))
            report = Report(running={}, prefetched=others, ended=outcomes, wants_work=False)
            _, closed = record(db, report, runner_id, settings, now)
            has_worked = any(one.outcome.cause is not Cause.LOST for one in closed)
            if has_worked and (tag := tags[runner_id]):
                allocations.note_work(db, tag)


def _read(output_dirs: Iterable[str], runner_ids: Collection[str] | None) -> list[_Entry]:
    entries = []
    for path in (path for one in output_dirs for path in Path(one, _FOLDER).glob("*.json")):
        name = _NAME.fullmatch(path.name)
        if not name or (runner_ids is not None and name["runner_id"] not in runner_ids):
            continue
        try:
            # An outcome can add jobs, so one that another user wrote is never trusted.
            if path.lstat().st_uid == os.geteuid():
                outcome = msgspec.json.decode(path.read_bytes(), type=Outcome)
                entries.append(_Entry(path, name["runner_id"], outcome))
        except FileNotFoundError:  # Its runner has just delivered it.
            pass
        except OSError as error:
            log.warning("Cannot read the result in %s: %s", path, error.strerror)
        except msgspec.DecodeError as error:
            log.warning("The result in %s is damaged, and is set aside: %s", path, error)
            with suppress(OSError):
                path.replace(path.with_suffix(".damaged"))
    return entries
