"""Reads spools to learn what became of workers that are not connected to this supervisor."""

import os
import re
import signal
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import msgspec
import trio
from msgspec import Struct, field

from config.home import Home
from orchestrator.worker import processes
from orchestrator.worker.ai_runs import take_report
from orchestrator.worker.spool import MARK, PERSISTENT, STOP_SUFFIX, SUFFIX, Spool, epoch_of_permit
from protocol import lazy
from protocol.messages import Beat, Outcome
from protocol.records import Renamable
from protocol.status import Cause

REBOOTED = "the machine restarted"
NO_RECORD = "the record of it was deleted, so orch cannot tell whether it did its work"
WORKER_CODE = (
    "import sys; sys.path.append(sys.argv.pop(1)); import orchestrator.worker.main as w; w.main()"
)
_POLL = 0.05
_GRACE = 5.0
_WORKERS_FILE = lazy.regex(
    rf"[0-9a-f]{{12}}{re.escape(SUFFIX)}(\.(sh|prompt|stop|beats|spawned|tasks|(result|report)(\.draft)?))?"
)


class Started(Renamable, frozen=True):
    """The spool record that a worker writes just before it starts a command."""

    attempt_row_id: int = field(name="ticket")
    started_at: float
    grace: float
    worker: str


class Line(Struct, frozen=True):
    """One record of a spool. A record that ends an attempt is also sent as the worker's answer."""

    started: Started | None = None
    command: str | None = None
    ended: Outcome | None = None
    declined: int | None = None  # The row id of an attempt whose command never started.
    fault: str | None = None
    is_last: bool = False
    full_folder: str | None = None  # It was declined because this folder's disk is full.


class History(Struct):
    """A summary of a spool: the attempts that ended, and the one still running, if any."""

    ended: list[Outcome] = []
    unfinished: Started | None = None
    command: str | None = None
    is_blank: bool = True  # No attempt is mentioned at all.


def spools_in(folder: Path) -> Iterator[Spool]:
    paths = sorted(folder.glob(f"*{SUFFIX}"))
    return (Spool(str(path)) for path in paths if _WORKERS_FILE.fullmatch(path.name))


def strangers_in(folder: Path) -> list[str]:
    """Return the names of the files in the spool folder that orch did not write."""
    names = sorted(os.listdir(folder))
    return [n for n in names if not _WORKERS_FILE.fullmatch(n) and epoch_of_permit(n) is None]


def has_lost_records(folder: Path) -> bool:
    """Return whether something has emptied the spool folder, or emptied or deleted a spool."""
    names = os.listdir(folder)
    return all(epoch_of_permit(name) is None for name in names) or bool(abandoned_in(folder))


def abandoned_in(folder: Path) -> list[Spool]:
    """Return the spools that have lost their records. A worker's stop file outlasts them."""
    names = (n for n in os.listdir(folder) if _WORKERS_FILE.fullmatch(n))
    paths = (f"{folder}/{n.removesuffix(STOP_SUFFIX)}" for n in names if n.endswith(STOP_SUFFIX))
    return [spool for spool in map(Spool, paths) if read_history(spool).is_blank]


def read_history(spool: Spool) -> History:
    history = History()
    for record in spool.records():
        with suppress(msgspec.ValidationError):
            line = msgspec.convert(record, Line)
            history.command = line.command
            history.is_blank &= not (line.started or line.ended or line.declined)
            if line.started:
                history.unfinished = line.started
            elif line.ended or line.declined:
                history.unfinished = None
                history.ended += filter(None, [line.ended])
    return history


def new_beats(spool: Spool) -> list[Beat]:
    """Return the heartbeats that were written since the last call."""
    try:
        return msgspec.convert(spool.new_beats(), list[Beat])
    except msgspec.ValidationError:
        return []


def enclosing_attempt(home: Home) -> int | None:
    """Return the row id of this home folder's attempt that this process runs inside, if any."""
    spool, _, attempt_row_id = os.environ.get(MARK, "").rpartition("-")
    started = read_history(Spool(f"{home.spool}/{spool}{SUFFIX}")).unfinished if spool else None
    is_inside = started and attempt_row_id in (str(started.attempt_row_id), str(PERSISTENT))
    return started.attempt_row_id if started and is_inside else None


def live_attempts(home: Home) -> set[int]:
    """Return the row ids of the attempts that a live worker is running."""
    starts = (read_history(spool).unfinished for spool in spools_in(home.spool))
    return {one.attempt_row_id for one in starts if one and processes.is_alive(one.worker)}


async def await_outcomes(spool: Spool) -> dict[int, Outcome]:
    """Wait until the worker is idle or dead, and return its outcomes by attempt row id."""
    while started := (history := read_history(spool)).unfinished:
        size = spool.size()
        # Check before rereading, so that a record written just before the worker died is seen.
        is_alive = processes.is_alive(started.worker)
        if read_history(spool) != history:
            continue
        if not is_alive:
            history.ended.append(await _clear_up(spool, started, history.command))
            break
        while spool.size() == size and processes.is_alive(started.worker):  # noqa: ASYNC110
            await trio.sleep(_POLL)
    return {outcome.attempt_row_id: outcome for outcome in history.ended}


async def _clear_up(spool: Spool, started: Started, command: str | None) -> Outcome:
    """Kill the processes that a dead worker left, and return a `lost` outcome.

    This keeps the job's next attempt from running alongside them.
    """
    error = REBOOTED
    if processes.is_from_this_boot(started.worker):
        error = "its worker died"
        known = {command} if command else set()
        await _end_all(lambda: _marked(spool, [started.attempt_row_id]), known, started.grace)
    lost = _lost(started.attempt_row_id, started.started_at, error)
    return msgspec.structs.replace(lost, report_json=take_report(spool))


async def clear_up_unrecorded(
    place: Home | Spool, claims: Mapping[int, float], is_certain: bool
) -> dict[int, Outcome]:
    """End any processes of attempts that no spool mentions, and return `lost` outcomes for them.

    `place` is their worker's spool if that is known. `claims` gives the time of each attempt, by
    its row id. Such attempts have normally never started, and get no outcome. They do if it
    `is_certain` that records were lost, or if one of their processes is found.
    """

    def find() -> list[int]:
        if isinstance(place, Spool):
            marked = _marked(place, claims)
        else:
            at_home = processes.with_variable("ORCH_HOME", str(place.path))
            marked = [pid for pid in at_home if _attempt_of(pid) in claims]
        return [*marked, *_unrecorded_children(place)]

    if not (await _end_all(find, set(), _GRACE) or is_certain):
        return {}
    return {one: _lost(one, claimed_at, NO_RECORD) for one, claimed_at in claims.items()}


async def end_persistent_process(spool: Spool) -> None:
    """End the persistent process of a worker that has gone, in case it did not get to."""
    await _end_all(lambda: _marked(spool, []), set(), _GRACE)


def _marked(spool: Spool, attempt_row_ids: Iterable[int]) -> list[int]:
    """Return the processes of these attempts of a worker, and its persistent ones."""
    marks = map(spool.mark, [*attempt_row_ids, PERSISTENT])
    return [pid for mark in marks for pid in processes.with_variable(MARK, mark)]


def _lost(attempt_row_id: int, started_at: float, error: str) -> Outcome:
    return Outcome(attempt_row_id, started_at, time.time(), cause=Cause.LOST, error=error)


def _attempt_of(pid: int) -> int | None:
    number = processes.environment(pid).get(MARK, "").rpartition("-")[2]
    return int(number) if number.isdecimal() else None


def _unrecorded_children(place: Home | Spool) -> Iterator[int]:
    """Yield the descendants of the workers there whose spools mention no attempt."""
    start = place.path if isinstance(place, Spool) else f"{place.spool}/"
    with suppress(OSError):
        for pid in (int(name) for name in os.listdir("/proc") if name.isdigit()):
            words = processes.command_line(pid)
            spool = words[words.index(WORKER_CODE) + 2] if WORKER_CODE in words[:-3] else ""
            if spool.startswith(start):
                children = processes.descendants(pid)  # First, since a start is recorded earlier.
                if read_history(Spool(spool)).is_blank:
                    yield from children


async def _end_all(find: Callable[[], list[int]], known: set[str], grace: float) -> bool:
    """End the known processes, those that `find` gives, and their descendants.

    Return whether there were any.
    """
    deadline = trio.current_time() + grace
    number: int | None = signal.SIGTERM
    has_found = False
    while known := await trio.to_thread.run_sync(_leftovers, find, known):
        has_found = True
        if number:
            for process in known:
                processes.send_signal(process, number)
        await trio.sleep(_POLL)
        number = signal.SIGKILL if trio.current_time() >= deadline else None
    return has_found


def _leftovers(find: Callable[[], list[int]], known: set[str]) -> set[str]:
    roots = [processes.pid_of(process) for process in known if processes.is_alive(process)]
    pids = {pid for root in (*roots, *find()) for pid in (root, *processes.descendants(root))}
    return set(filter(None, map(processes.identify, pids)))
