"""Builds the runs of a schedule, for the scheduler, backfills, triggers and `orch doctor`."""

import logging
import os
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from msgspec import structs

from config.home import Home
from config.text import read_text
from orchestrator.operations.workflows import one_offs, starting
from orchestrator.operations.workflows.starting import Submission
from orchestrator.schedules.inputs import for_window
from orchestrator.schedules.times import zone_of
from orchestrator.spec.loading import load_workflow
from orchestrator.store import schedules
from orchestrator.store.db.named_tables import SCHEDULES, Entry
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph.creating import Submitter
from orchestrator.store.schedules import Clock
from protocol.errors import InvalidInput, OrchError
from protocol.runs import Trigger
from protocol.schedules import Schedule

log = logging.getLogger(__name__)


def snapshot(db: Transaction, key: str) -> tuple[Entry[Schedule], Clock, Submitter]:
    """Return the schedule with its clock and its submitter, from which its runs are built."""
    entry = SCHEDULES.get(db, key)
    return entry, schedules.clock(db, entry.id), schedules.submitter(db, entry.id)


def submission_or_error(home: Home, schedule: Schedule, submitter: Submitter) -> Submission | str:
    """Build the submission for a run now, or return the reason why that is not possible."""
    return build_or_error(run_maker(home, schedule, submitter), schedule, int(time.time()))


def build_or_error(
    make: Callable[[int], Submission], schedule: Schedule, window: int
) -> Submission | str:
    """Return the window's submission, or the reason why it cannot be built."""
    try:
        return make(window)
    except OrchError as error:
        return str(error)
    except Exception as error:  # Nobody is watching, and the other schedules must still fire.
        log.exception("A schedule's run cannot be built", extra={"schedule": schedule.name})
        return f"{schedule.workflow or schedule.name}: {type(error).__name__}: {error}"


def run_maker(home: Home, schedule: Schedule, submitter: Submitter) -> Callable[[int], Submission]:
    """Return a function that builds a window's submission. They share one if inputs are fixed."""
    shared = cache(lambda: submission_for(home, schedule, submitter))

    def make(window: int) -> Submission:
        if _inputs(schedule, window) == (schedule.inputs or {}):
            return shared()
        return submission_for(home, schedule, submitter, window)

    return make


def _inputs(schedule: Schedule, window: int) -> dict[str, Any]:
    return for_window(schedule.inputs or {}, window, zone_of(schedule))


def submission_for(
    home: Home, schedule: Schedule, submitter: Submitter, window: int | None = None
) -> Submission:
    """Build the submission for a window, or for a run now.

    A workflow file is reread, so that edits take effect.
    """
    folder = schedule.workspace or submitter.folder
    if not os.path.isdir(folder):
        raise InvalidInput(
            f"{folder}: the schedule runs in this folder, which is missing. "
            "Create it, or name another with `orch schedule edit --workspace`."
        )
    if not schedule.workflow:
        shares = schedule.share_workspace or (schedule.overlap == "allow" and not schedule.profile)
        work = structs.replace(schedule, share_workspace=shares)
        return one_offs.submission(home, schedule.name, work, submitter)
    environ = starting.environment_of(submitter)
    text = read_text(Path(schedule.workflow))
    inputs = _inputs(schedule, window or int(time.time()))
    graph = load_workflow(text, schedule.workflow, Path(folder), environ, inputs)
    return Submission(
        graph, structs.replace(submitter, folder=folder, output_dir=os.path.join(folder, "output"))
    )


def stamped(made: Submission, schedule: str, window: int, trigger: Trigger) -> Submission:
    """Return the submission labeled with its schedule, window and trigger."""
    return Submission(
        made.graph,
        structs.replace(made.submitter, trigger=trigger, schedule=schedule, scheduled_for=window),
    )
