"""The catch-up and overlap policies: which due windows get a run, and when that run starts."""

from dataclasses import dataclass
from enum import Enum, auto

from orchestrator.schedules.times import Timetable
from protocol.schedules import Schedule

_LATE = 60  # Seconds late at which a window is missed even with a supervisor: the machine slept.
_SKIPS_LISTED = 1_000


@dataclass(frozen=True)
class Due:
    """A window (a time at which a schedule fires) that has come due."""

    window: int
    skipped: str | None = None  # Why it gets no run.
    is_replay: bool = False
    count: int = 1


class Entrance(Enum):
    """What a new run does, given the schedule's earlier runs that have not finished."""

    START = auto()
    WAIT = auto()
    REPLACE = auto()
    SKIP = auto()


def due_windows(
    schedule: Schedule, times: Timetable, checkpoint: int, serving_since: float, now: float
) -> list[Due]:
    """Return the windows due since the checkpoint, oldest first, marking those to skip."""
    windows, total = times.between(checkpoint, int(now), schedule.max_catch_up + _SKIPS_LISTED)
    if times.once is not None:  # No later window can stand in for it, so no policy may skip it.
        return [Due(window, is_replay=True) for window in windows]
    missed = sum(window < max(serving_since, now - _LATE) for window in windows)
    replays, why = {
        "none": (0, "missed, and catch-up is none"),
        "latest": (int(missed == len(windows)), "missed, and a later window runs in its place"),
        "all": (schedule.max_catch_up, f"missed, and past the cap of {schedule.max_catch_up}"),
    }[schedule.catch_up]
    return [
        Due(
            window,
            skipped=why if place < missed - replays else None,
            is_replay=place < missed and schedule.catch_up == "all",
            count=1 if place else 1 + total - len(windows),
        )
        for place, window in enumerate(windows)
    ]


def entrance(
    schedule: Schedule, going: int, in_line: int, is_owed: bool, is_backfilling: bool = False
) -> Entrance:
    """Apply the overlap policy to a new run, given how many runs are active and queued.

    A run is owed if a person asked for it, or if catch-up is "all" and its window was missed. An
    owed run waits instead of being skipped, unless the queue is full.

    The counts leave out a backfill's runs. A new run waits for those, but is never skipped because
    of them and never replaces them.
    """
    if schedule.overlap == "allow":
        return Entrance.START
    if not (going or in_line):
        return Entrance.WAIT if is_backfilling else Entrance.START
    if is_owed or schedule.overlap == "queue":
        return Entrance.WAIT if in_line < schedule.max_catch_up else Entrance.SKIP
    return Entrance.REPLACE if schedule.overlap == "replace" else Entrance.SKIP
