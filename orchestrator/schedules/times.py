"""Computes a schedule's windows (the times at which it fires) as whole seconds since 1970."""

import os
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, tzinfo
from itertools import takewhile
from zoneinfo import ZoneInfo, available_timezones

from cronsim import CronSim

from orchestrator.schedules import cron
from protocol.errors import InvalidInput, quoted, suggest
from protocol.schedules import Schedule
from protocol.units import parse_duration

_LONGEST_INTERVAL = 366 * 86_400
_END_OF_TIME = 2**37


class Timetable:
    """The times at which a cron or interval schedule fires. Intervals count from `anchor`."""

    def __init__(self, schedule: Schedule, anchor: int) -> None:
        """Parse the schedule's timing and time zone. Raises InvalidInput if either is invalid."""
        if (schedule.cron is None) == (schedule.every is None):
            raise InvalidInput("A schedule has either --cron or --every. Give one of them.")
        self.zone = _zone(schedule.timezone or "UTC")
        self._anchor = anchor
        self._cron, self._gap = "", 0
        try:
            if schedule.cron:
                self._cron = cron.normalised(schedule.cron)
                cron.check(self._cron)
            else:
                self._gap = _interval(schedule.every or "")
        except ValueError as error:
            key = "cron" if schedule.cron else "every"
            raise InvalidInput(f"{key}: {quoted(getattr(schedule, key))} {error}") from None

    def after(self, moment: int) -> Iterator[int]:
        """Yield the windows after this moment, in order."""
        if self._gap:
            yield from self._steps(moment, _END_OF_TIME)
            return
        for local in CronSim(self._cron, datetime.fromtimestamp(moment, self.zone)):
            # When the clocks go back, the next time of day may be one that has already passed.
            if (window := int(local.timestamp())) > moment:
                yield (moment := window)

    def between(self, checkpoint: int, now: int, most: int) -> tuple[list[int], int]:
        """Return the last `most` windows after the checkpoint up to now, and the total count."""
        if self._gap:
            every = self._steps(checkpoint, now)
            return list(every[-most:]), len(every)
        due = takewhile(lambda window: window <= now, self.after(checkpoint))
        last = deque(enumerate(due, start=1), most)
        return [window for _, window in last], last[-1][0] if last else 0

    def _steps(self, after: int, until: int) -> range:
        return range(after + self._gap - (after - self._anchor) % self._gap, until + 1, self._gap)


def local_zone() -> str:
    """Return the name of this machine's time zone, or "UTC" if it is unknown.

    A schedule stores the name, so that it keeps its hours wherever its supervisor runs.
    """
    for given in (os.environ.get("TZ", "").lstrip(":"), os.path.realpath("/etc/localtime")):
        with suppress(InvalidInput):
            _zone(name := given.rpartition("zoneinfo/")[2], is_quiet=True)
            return name
    return "UTC"


def _zone(name: str, is_quiet: bool = False) -> tzinfo:
    if name.upper() in ("UTC", "ETC/UTC"):
        return UTC
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        known = () if is_quiet else sorted(available_timezones())
        usual = "Write it like Europe/Paris." if known else "Install the system's tzdata package."
        raise InvalidInput(
            f"timezone: {quoted(name)} is not a known zone.{suggest(name, known, usual)}"
        ) from None


def _interval(written: str) -> int:
    seconds = parse_duration(written)
    if seconds != int(seconds) or not 1 <= seconds <= _LONGEST_INTERVAL:
        raise ValueError("is not a whole number of seconds, from 1s to 366d.")
    return int(seconds)
