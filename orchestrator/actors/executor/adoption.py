"""Reads spools to learn what became of workers that are not connected to this supervisor."""

import dataclasses
import os
import signal
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import msgspec
import trio
from msgspec import Struct, field

from config.home import Home
from orchestrator.worker import processes
from orchestrator.worker.spool import MARK, SUFFIX, Spool
from protocol.messages import Beat, Outcome
from protocol.records import Renamable
from protocol.status import Cause

REBOOTED = "the machine restarted"
_POLL = 0.05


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


@dataclasses.dataclass
class History:
    """A summary of a spool: the attempts that ended, and the one still running, if any."""

    ended: list[Outcome] = dataclasses.field(default_factory=list)
    unfinished: Started | None = None
    command: str | None = None


def spools_in(folder: Path) -> Iterator[Spool]:
    return (Spool(str(path)) for path in sorted(folder.glob(f"*{SUFFIX}")))


def read_history(spool: Spool) -> History:
    history = History()
    for record in spool.records():
        with suppress(msgspec.ValidationError):
            line = msgspec.convert(record, Line)
            history.command = line.command
            if line.started:
                history.unfinished = line.started
            elif line.ended or line.declined:
                history.unfinished = None
                history.ended += filter(None, [line.ended])
    return history


def new_beats(spool: Spool) -> list[Beat]:
    """Return the heartbeats that were written since the last call."""
    return msgspec.convert(spool.new_beats(), list[Beat])


def enclosing_attempt(home: Home) -> int | None:
    """Return the row id of this home folder's attempt that this process runs inside, if any."""
    spool, _, attempt_row_id = os.environ.get(MARK, "").rpartition("-")
    started = read_history(Spool(f"{home.spool}/{spool}{SUFFIX}")).unfinished if spool else None
    return (
        started.attempt_row_id
        if started and str(started.attempt_row_id) == attempt_row_id
        else None
    )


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
        left = {command} if command else set()
        deadline = trio.current_time() + started.grace
        number: int | None = signal.SIGTERM
        while left := await trio.to_thread.run_sync(
            _leftovers, spool.mark(started.attempt_row_id), left
        ):
            if number:
                for process in left:
                    processes.send_signal(process, number)
            await trio.sleep(_POLL)
            number = signal.SIGKILL if trio.current_time() >= deadline else None
    return Outcome(
        started.attempt_row_id, started.started_at, time.time(), cause=Cause.LOST, error=error
    )


def _leftovers(mark: str, known: set[str]) -> set[str]:
    roots = [processes.pid_of(process) for process in known if processes.is_alive(process)]
    roots += processes.with_variable(MARK, mark)
    pids = {pid for root in roots for pid in (root, *processes.descendants(root))}
    return set(filter(None, map(processes.identify, pids)))
