"""Converts cron expressions as people write them into the form that cronsim reads."""

import re
from datetime import UTC, datetime

from cronsim import CronSim, CronSimError

from protocol import lazy

_NICKNAMES = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
}
_FULL_NAME = lazy.regex(
    r"\b(sunday|monday|tuesday|wednesday|thursday|friday|saturday|january|february|march|april"
    r"|june|july|august|september|october|november|december)\b"
)
_FORM = 'Give minute, hour, day of month, month and day of week, like "30 2 * * mon-fri".'
_RANGES = {
    "minute": "0-59",
    "hour": "0-23",
    "day-of-month": "1-31",
    "month": "1-12 or jan-dec",
    "day-of-week": "0-7 or sun-sat",
}


def normalised(written: str) -> str:
    """Return the expression as five fields, with nicknames expanded and names shortened.

    Raises ValueError with a message that says how to fix it.
    """
    text = written.strip().lower()
    if text.startswith("@") and text not in _NICKNAMES:
        raise ValueError(f"is not one of {', '.join(_NICKNAMES)}.")
    fields = _FULL_NAME.sub(lambda name: name[0][:3], _NICKNAMES.get(text, text)).split()
    if len(fields) != 5:
        raise ValueError(f"has {len(fields)} fields, and cron has 5. {_FORM}")
    fields[4] = re.sub(r"\b(?!sun|0)(\w+)-(?:sun|0)\b", r"\1-7", fields[4])  # As in sat-sun.
    return " ".join(fields)


def check(expression: str) -> None:
    """Raise ValueError, with the fix, if a normalised expression is invalid or never fires."""
    minute, hour, day, month, weekday = expression.split()
    start = datetime(2000, 1, 1, tzinfo=UTC)
    try:  # Check the month separately, or 30 February would be reported as a bad day.
        CronSim(f"* * * {month} *", start)
        CronSim(f"{minute} {hour} {day} * {weekday}", start)
    except (CronSimError, ValueError, TypeError, AssertionError) as error:
        field = str(error).removeprefix("Bad ")
        if field not in _RANGES:
            raise ValueError(f"cannot be read. {_FORM}") from None
        raise ValueError(
            f"has a bad {field}. Use {_RANGES[field]}, a rising range, a list, or a step like */5."
        ) from None
    try:
        next(CronSim(expression, start))
    except (CronSimError, StopIteration):
        raise ValueError("can never fire: no such date exists. Correct its day or month.") from None
