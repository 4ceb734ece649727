"""Computes a schedule's windows (the times at which it fires) as whole seconds since 1970."""

import os
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, tzinfo
from itertools import takewhile
from pathlib import Path
from zoneinfo import TZPATH, ZoneInfo, available_timezones

from cronsim import CronSim

from orchestrator.schedules import cron
from protocol.errors import InvalidInput, quoted, suggest
from protocol.schedules import Schedule
from protocol.units import parse_duration

_LONGEST_INTERVAL = 366 * 86_400
_END_OF_TIME = 2**37
_SYSTEM_ZONE = "/etc/localtime"
# A POSIX rule of whole hours and no daylight saving, such as JST-9.
_FIXED_OFFSET = re.compile(r"(?:[A-Za-z]{3,}|<[\w+-]{3,}>)([+-]?\d\d?)(?::00){0,2}", re.ASCII)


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
    """Return the name of the local time zone. Raises InvalidInput if it has none.

    A schedule stores the name, so that it keeps its hours wherever its supervisor runs.
    """
    given = os.environ.get("TZ", _SYSTEM_ZONE).lstrip(":")
    for name in _names_for(given):
        with suppress(InvalidInput):
            _zone(name, is_quiet=True)
            return name
    raise InvalidInput(
        f"The local time zone, {quoted(given)}, is not a known zone. "
        "Name one with --timezone, like Europe/Paris."
    )


def _names_for(given: str) -> Iterator[str]:
    """Yield the names that may stand for a value of TZ, the likeliest first."""
    if not given or (given == _SYSTEM_ZONE and not os.path.exists(given)):
        yield "UTC"
    elif os.path.isabs(given):
        yield given.rpartition("zoneinfo/")[2]
        yield os.path.realpath(given).rpartition("zoneinfo/")[2]
        yield from _zones_like(Path(given))
    elif fixed := _FIXED_OFFSET.fullmatch(given):
        yield f"Etc/GMT{int(fixed[1]):+}" if int(fixed[1]) else "UTC"  # It has POSIX's sign too.
    else:
        yield given


def _zones_like(copy: Path) -> Iterator[str]:
    """Yield the zones that this file is a copy of, as /etc/localtime often is in a container."""
    with suppress(OSError):
        rules = copy.read_bytes() if copy.is_file() else b""
        if rules.endswith(b"\nUTC0\n"):
            yield "UTC"
        for name in sorted(available_timezones() - {"localtime"}):
            files = (Path(folder, name) for folder in TZPATH)
            if any(file.is_file() and file.read_bytes() == rules for file in files):
                yield name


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
