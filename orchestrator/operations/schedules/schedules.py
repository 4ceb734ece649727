"""Adds, lists, edits, pauses, triggers and removes schedules."""

import os
import time
from collections.abc import Mapping
from datetime import UTC, datetime
from itertools import islice
from typing import Any

import msgspec
import trio
from msgspec import structs

from config.home import Home
from config.settings import Settings
from orchestrator.operations.common import editing
from orchestrator.operations.common.editing import Changes
from orchestrator.operations.daemons import supervisor
from orchestrator.operations.schedules import building, scheduler
from orchestrator.operations.workflows import one_offs, starting
from orchestrator.schedules.times import Timetable, future_time, local_zone, zone_of
from orchestrator.store import lifecycle, schedules
from orchestrator.store.db.database import Store
from orchestrator.store.db.named_tables import PROFILES, PROMPTS, SCHEDULES, Entry
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph.creating import Submitter
from orchestrator.store.queries import runs
from orchestrator.store.schedules import Clock
from protocol.errors import Conflict, InvalidInput, quoted
from protocol.runs import Trigger
from protocol.schedules import Schedule, ScheduleView, Triggered, Window

_WINDOWS_SHOWN = 10
_TIMES_SHOWN = 5
_TRIAL = starting.RunOptions(needs_inputs=False)
_JOB_ONLY_KEYS = ("pty", "timeout_secs", "idle_timeout_secs", "share_workspace")
_CLOCK_KEYS = ("cron", "every", "at", "timezone", "paused")
_ALTERNATIVES = (  # Setting one key of a group clears the others and their listed keys.
    {"cron": (), "every": (), "at": ()},
    {"prompt": (), "text": ()},
    {
        "command": ("pty",),
        "profile": ("prompt", "text", "check", "max_rounds", "worktree"),
        "agent": ("action", "payload"),
        "workflow": ("inputs",),
    },
)


async def add(
    store: Store, settings: Settings, given: Changes, submitter: Submitter
) -> ScheduleView:
    """Validate and store a schedule. Its runs use the submitter's folder and environment."""
    spec = await _checked(
        store, settings, _with_time_resolved(editing.built(Schedule, given)), submitter
    )
    return await store.request(_add, spec, submitter)


def put(
    db: Transaction,
    home: Home,
    settings: Settings,
    spec: Schedule,
    submitter: Submitter,
    is_dry_run: bool,
) -> None:
    """Validate a schedule and add it or replace the one of its name, inside a transaction.

    With `is_dry_run` it also starts a trial run, so the caller must undo the transaction.
    """
    old = SCHEDULES.look_up(db, spec.name)
    spec = _with_time_resolved(spec, old.spec if old else None)
    _check(db, settings, spec)
    if is_dry_run:
        made = building.submission_for(home, spec, submitter)
        starting.start_in(db, settings, made, _TRIAL)
    if old:
        schedules.set_submitter(db, old.id, submitter)
        _replace(db, old, _by_name(db, spec))
    else:
        _add(db, spec, submitter)


def _add(db: Transaction, spec: Schedule, submitter: Submitter) -> ScheduleView:
    entry = SCHEDULES.add(db, _by_name(db, spec), time.time())
    schedules.set_submitter(db, entry.id, submitter)
    _restart_clock(db, entry, keeps_anchor=False)
    return _view(db, entry)


async def list_all(store: Store) -> list[ScheduleView]:
    return await store.read(lambda db: [_view(db, entry) for entry in SCHEDULES.every(db)])


async def get(store: Store, key: str) -> ScheduleView:
    return await store.read(lambda db: _view(db, SCHEDULES.get(db, key)))


async def list_windows(store: Store, key: str, limit: int) -> list[Window]:
    return await store.read(lambda db: schedules.windows(db, SCHEDULES.get(db, key).id, limit))


async def coming(store: Store, key: str, count: int) -> list[datetime]:
    """Return the next `count` times at which a schedule is due."""
    return await store.read(lambda db: _coming(db, SCHEDULES.get(db, key), count))


async def edit(
    store: Store,
    settings: Settings,
    key: str,
    changes: Changes,
    submitter: Submitter | None = None,
    more_inputs: Mapping[str, Any] | None = None,
) -> ScheduleView:
    """Change a schedule. A `submitter` replaces its stored folder and environment.

    `inputs` in the changes replaces all the inputs, while `more_inputs` keeps the others.
    """
    old = await store.read(SCHEDULES.get, key)
    origin = submitter or await store.read(schedules.submitter, old.id)
    changes = {k: v for k, v in changes.items() if k != "done"}  # A fetched view may be sent back.
    spec = editing.built(Schedule, _displaced_keys(changes, old.spec) | changes, old.spec)
    spec = _with_time_resolved(_with_inputs(spec, more_inputs), old.spec)
    await _checked(store, settings, spec, origin)

    def replace(db: Transaction) -> ScheduleView:
        if SCHEDULES.get(db, key) != old:
            raise Conflict(f"The schedule {quoted(key)} has just been changed. Look at it again.")
        schedules.set_submitter(db, old.id, origin)
        return _replace(db, old, _by_name(db, spec))

    return await store.request(replace)


async def set_paused(store: Store, key: str, is_paused: bool) -> ScheduleView:
    """Pause or resume a schedule. Windows that pass during a pause are never replayed."""

    def change(db: Transaction) -> ScheduleView:
        old = SCHEDULES.get(db, key)
        return _replace(db, old, structs.replace(old.spec, paused=is_paused))

    return await store.request(change)


async def set_all_paused(store: Store, is_paused: bool) -> list[ScheduleView]:
    """Pause or resume every schedule in one transaction, and return those that changed."""

    def change(db: Transaction) -> list[ScheduleView]:
        return [
            _replace(db, old, structs.replace(old.spec, paused=is_paused))
            for old in SCHEDULES.every(db)
            if old.spec.paused != is_paused
        ]

    return await store.request(change)


async def remove(store: Store, key: str) -> ScheduleView:
    """Remove a schedule and cancel its queued runs. Its runs stay in the history."""

    def delete(db: Transaction) -> ScheduleView:
        found = SCHEDULES.get(db, key)
        shown = _view(db, found)
        for workflow_id in schedules.in_line(db, found.spec.name):
            lifecycle.cancel(db, workflow_id, None, time.time())
        SCHEDULES.remove(db, found)
        return shown

    return await store.request(delete)


async def trigger(
    store: Store, settings: Settings, key: str, by: Trigger, inputs: Mapping[str, Any] | None = None
) -> Triggered:
    """Run a schedule now, even if paused. Where a window would be skipped, this run is queued.

    `inputs` go over the schedule's own, for this run only.
    """
    entry = await store.read(SCHEDULES.get, key)
    submitter = await store.read(schedules.submitter, entry.id)
    spec, now = _with_inputs(entry.spec, inputs), int(time.time())
    _check_takes_inputs(spec)
    made = await trio.to_thread.run_sync(building.submission_for, store.home, spec, submitter, now)

    def fire(db: Transaction) -> Triggered:
        run = building.stamped(made, entry.spec.name, now, by)
        workflow_id = scheduler.enqueue(db, settings, entry.spec, run, is_owed=True)
        if workflow_id is None:
            raise Conflict(f"{entry.spec.max_catch_up} runs wait in line already. Let them run.")
        standing = schedules.standing(db, workflow_id)
        return Triggered(entry.spec.name, workflow_id, runs.only_job(db, workflow_id), standing)

    run = await store.request(fire)
    await supervisor.ensure_supervisor(store)
    return run


def _with_inputs(spec: Schedule, inputs: Mapping[str, Any] | None) -> Schedule:
    return structs.replace(spec, inputs={**(spec.inputs or {}), **(inputs or {})} or None)


def _with_time_resolved(spec: Schedule, old: Schedule | None = None) -> Schedule:
    """Settle the schedule's time zone, and the instant that a new `at` stands for."""
    spec = zoned(spec)
    if spec.at is None or (old and old.at == spec.at):
        return spec
    return structs.replace(spec, at=future_time(spec.at, zone_of(spec), time.time()))


def zoned(spec: Schedule) -> Schedule:
    """Give the schedule the local time zone if it names none. An interval can do without."""
    try:
        return structs.replace(spec, timezone=spec.timezone or local_zone())
    except InvalidInput:
        if spec.cron or spec.at:
            raise
        return spec


def _displaced_keys(changes: Changes, old: Schedule) -> dict[str, Any]:
    """Return None for each old key that the changes displace, such as `cron` for `every`."""
    return {
        key: None
        for group in _ALTERNATIVES
        if any(changes.get(one) is not None for one in group)
        for other, parts in group.items()
        if changes.get(other) is None and getattr(old, other) is not None
        for key in (other, *parts)
    } | dict.fromkeys(_JOB_ONLY_KEYS if changes.get("workflow") else ())


async def _checked(
    store: Store, settings: Settings, spec: Schedule, submitter: Submitter
) -> Schedule:
    """Validate a schedule with a dry run, so that errors show now and not when it is due."""
    await store.read(_check, settings, spec)
    made = await trio.to_thread.run_sync(building.submission_for, store.home, spec, submitter)
    await store.dry_run(starting.start_in, settings, made, _TRIAL)
    return spec


def _check(db: Transaction, settings: Settings, spec: Schedule) -> None:
    editing.check_name(spec.name)
    Timetable(spec, 0)
    kinds = [one for one in (spec.workflow, spec.profile, spec.agent, spec.command) if one]
    if len(kinds) != 1:
        raise InvalidInput(
            "Say what is to run: a workflow file, a profile, an agent or a command. Give just one."
        )
    _check_takes_inputs(spec)
    if spec.workflow:
        _check_workflow(spec)
    else:
        one_offs.check(db, settings, spec)


def _check_takes_inputs(spec: Schedule) -> None:
    if spec.inputs and not spec.workflow:
        raise InvalidInput(
            f"inputs: only a workflow file takes them, and {quoted(spec.name)} runs none. "
            "Leave them out. A job finds its window in $ORCH_SCHEDULED_FOR."
        )


def _check_workflow(spec: Schedule) -> None:
    one_offs.check_parts(spec)
    if not (os.path.isabs(path := spec.workflow or "") and os.path.isfile(path)):
        raise InvalidInput(f"workflow: {quoted(path)} is not a file. Give the full path of one.")
    for key in _JOB_ONLY_KEYS:
        if getattr(spec, key):
            raise InvalidInput(f"{key}: a workflow sets this for each job. Put it in its file.")


def _by_name(db: Transaction, spec: Schedule) -> Schedule:
    """Replace a profile or prompt that was given by id with its name."""
    profile = spec.profile and PROFILES.get(db, spec.profile).spec.name
    prompt = spec.prompt and PROMPTS.get(db, spec.prompt).spec.name
    return structs.replace(spec, profile=profile, prompt=prompt)


def _replace(db: Transaction, old: Entry[Schedule], spec: Schedule) -> ScheduleView:
    entry = SCHEDULES.replace(db, spec, time.time())
    if any(getattr(spec, key) != getattr(old.spec, key) for key in _CLOCK_KEYS):
        _restart_clock(db, entry, keeps_anchor=spec.every == old.spec.every)
    if spec.at and spec.at == old.spec.at and old.spec.paused and not spec.paused:
        _skip_if_passed(db, entry)
    return _view(db, entry)


def _restart_clock(db: Transaction, entry: Entry[Schedule], keeps_anchor: bool) -> None:
    old = schedules.clock(db, entry.id)
    checkpoint = max(old.checkpoint, int(time.time()))
    anchor = old.anchor if keeps_anchor else checkpoint
    times = Timetable(entry.spec, anchor)
    if times.once is not None:  # An edit must not pass over an only window that is overdue.
        checkpoint = max(old.checkpoint, min(checkpoint, times.once - 1))
    first = None if entry.spec.paused else next(times.after(checkpoint), None)
    schedules.set_clock(db, entry.id, Clock(anchor, checkpoint, first))


def _skip_if_passed(db: Transaction, entry: Entry[Schedule]) -> None:
    """Record the only window of a resumed schedule as skipped, if it passed during the pause."""
    clock = schedules.clock(db, entry.id)
    if (window := clock.next_at) and window <= time.time():
        if window not in schedules.backfilled_after(db, entry.id, clock.checkpoint):
            schedules.record(db, entry.id, window, "skipped", None, "the schedule was paused")
        schedules.set_clock(db, entry.id, Clock(clock.anchor, window, None))


def _coming(db: Transaction, entry: Entry[Schedule], count: int) -> list[datetime]:
    """Return the next due times in the schedule's time zone, even if it is paused."""
    clock = schedules.clock(db, entry.id)
    times = Timetable(entry.spec, clock.anchor)
    windows = islice(times.after(max(clock.checkpoint, int(time.time()))), count)
    return [datetime.fromtimestamp(window, times.zone) for window in windows]


def _view(db: Transaction, entry: Entry[Schedule]) -> ScheduleView:
    clock = schedules.clock(db, entry.id)
    once = Timetable(entry.spec, clock.anchor).once
    more = {
        "folder": entry.spec.workspace or schedules.submitter(db, entry.id).folder,
        "next_at": clock.next_at and datetime.fromtimestamp(clock.next_at, UTC),
        "done": once is not None and once <= clock.checkpoint,
        "coming": _coming(db, entry, _TIMES_SHOWN),
        "windows": schedules.windows(db, entry.id, _WINDOWS_SHOWN),
    }
    return msgspec.convert(entry.fields() | more, ScheduleView, strict=False)
