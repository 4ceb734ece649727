"""Which of the windows that are due get a run, and what that run does about an earlier one."""

from dataclasses import dataclass
from enum import Enum, auto

from orchestrator.schedules.times import Timetable
from protocol.schedules import Schedule

_LATE = 60  # Later than this, a window was missed even if a supervisor ran: the machine slept.
_SKIPS_LISTED = 1_000


@dataclass(frozen=True)
class Due:
    window: int
    skipped: str | None = None  # Why it gets no run.
    is_replay: bool = False
    count: int = 1


class Entrance(Enum):
    START = auto()
    WAIT = auto()
    REPLACE = auto()
    SKIP = auto()


def due_windows(
    schedule: Schedule, times: Timetable, checkpoint: int, serving_since: float, now: float
) -> list[Due]:
    """Oldest first."""
    windows, total = times.between(checkpoint, int(now), schedule.max_catch_up + _SKIPS_LISTED)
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


def entrance(schedule: Schedule, going: int, in_line: int, is_owed: bool) -> Entrance:
    """A run is owed if a person asked for it, or for all missed windows. Those are not skipped."""
    if schedule.overlap == "allow" or not (going or in_line):
        return Entrance.START
    if is_owed or schedule.overlap == "queue":
        return Entrance.WAIT if in_line < schedule.max_catch_up else Entrance.SKIP
    return Entrance.REPLACE if schedule.overlap == "replace" else Entrance.SKIP
