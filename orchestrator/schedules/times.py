"""Computes a schedule's windows (the times at which it fires) as whole seconds since 1970."""

import math
import os
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from itertools import takewhile
from pathlib import Path
from zoneinfo import TZPATH, ZoneInfo, available_timezones

from cronsim import CronSim

from orchestrator.schedules import cron
from protocol import lazy
from protocol.errors import InvalidInput, quoted, suggest
from protocol.schedules import Schedule
from protocol.units import parse_duration

_LONGEST_INTERVAL = 366 * 86_400
_END_OF_TIME = 2**37
_FIRST_DAY = date(1971, 1, 1)  # No window may be at or before second 0, in any time zone.
_TIME_OF_DAY = lazy.regex(r"([01]?\d|2[0-3]):([0-5]\d)", re.ASCII)
_SYSTEM_ZONE = "/etc/localtime"
# A POSIX rule of whole hours and no daylight saving, such as JST-9.
_FIXED_OFFSET = lazy.regex(r"(?:[A-Za-z]{3,}|<[\w+-]{3,}>)([+-]?\d\d?)(?::00){0,2}", re.ASCII)


class Timetable:
    """The times at which a schedule fires. Intervals count from `anchor`."""

    def __init__(self, schedule: Schedule, anchor: int) -> None:
        """Parse the schedule's timing and time zone. Raises InvalidInput if either is invalid."""
        if sum(one is not None for one in (schedule.cron, schedule.every, schedule.at)) != 1:
            raise InvalidInput("A schedule has either --cron, --every or --at. Give one of them.")
        self.zone = zone_of(schedule)
        self._anchor = anchor
        self._cron, self._gap = "", 0
        self.once = _instant(schedule.at, self.zone) if schedule.at else None
        try:
            if schedule.cron:
                self._cron = cron.normalised(schedule.cron)
                cron.check(self._cron)
            elif self.once is None:
                self._gap = _interval(schedule.every or "")
        except ValueError as error:
            key = "cron" if schedule.cron else "every"
            raise InvalidInput(f"{key}: {quoted(getattr(schedule, key))} {error}") from None

    def after(self, moment: int) -> Iterator[int]:
        """Yield the windows after this moment, in order."""
        if self.once is not None:
            yield from [self.once] if self.once > moment else []
            return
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
        last = deque(enumerate(self.within(checkpoint + 1, now), start=1), most)
        return [window for _, window in last], last[-1][0] if last else 0

    def within(self, first: int, last: int) -> Iterator[int]:
        """Yield the windows from the first moment to the last, both included."""
        return takewhile(lambda window: window <= last, self.after(first - 1))

    def span(self, first_day: date, last_day: date, now: float) -> tuple[int, int]:
        """Return the first and the last second of these days, leaving out the future.

        Raises InvalidInput if the days are out of order, or none of them has begun.
        """
        today = datetime.fromtimestamp(now, self.zone).date()
        if first_day > last_day:
            raise InvalidInput(f"from: {first_day} is after {last_day}, the last day. Swap them.")
        if not _FIRST_DAY <= first_day <= today:
            raise InvalidInput(
                f"from: {first_day} cannot be backfilled. Give a day from {_FIRST_DAY} to "
                f"{today}, which is today in the schedule's time zone."
            )
        start, end = (
            int(datetime.combine(day, time.min, self.zone).timestamp())
            for day in (first_day, min(last_day, today) + timedelta(days=1))
        )
        return start, min(end - 1, int(now))

    def _steps(self, after: int, until: int) -> range:
        return range(after + self._gap - (after - self._anchor) % self._gap, until + 1, self._gap)


def zone_of(schedule: Schedule) -> tzinfo:
    """Return the schedule's time zone. Raises InvalidInput if it is not known."""
    return _zone(schedule.timezone or "UTC")


def future_time(written: str, zone: tzinfo, now: float) -> str:
    """Return an ISO time, or the next HH:MM, as an ISO time with the zone's offset.

    Raises InvalidInput if it cannot be read or has passed.
    """
    if clock := _TIME_OF_DAY.fullmatch(written.strip()):
        today, of_day = datetime.fromtimestamp(now, zone).date(), time(int(clock[1]), int(clock[2]))
        days = (datetime.combine(today + timedelta(days=n), of_day, zone) for n in range(3))
        moment = next(int(one.timestamp()) for one in days if one.timestamp() > now)
    elif (moment := _instant(written, zone)) <= now:
        present = datetime.fromtimestamp(int(now), zone).isoformat()
        raise InvalidInput(f"at: {quoted(written)} has passed. Give a time after {present}.")
    return datetime.fromtimestamp(moment, zone).isoformat()


def _instant(written: str, zone: tzinfo) -> int:
    """Read an ISO time, which is in the zone unless it has an offset of its own."""
    with suppress(ValueError, OverflowError):
        read = datetime.fromisoformat(written.strip())
        moment = math.ceil(read.replace(tzinfo=read.tzinfo or zone).timestamp())
        if moment < _END_OF_TIME:
            return moment
    raise InvalidInput(
        f"at: {quoted(written)} is not a usable time. Write it like 2030-01-31T18:00 or 18:00."
    )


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
