"""Parses and formats sizes and durations. The parsers raise ValueError that says how to fix it."""

import re
import time
from decimal import Decimal

from protocol import lazy

_NUMBER = r"\d{1,15}(?:\.\d{1,9})?"
_SIZE = lazy.regex(rf"({_NUMBER}) ?(?:([kmgt])i?)?(b)?", re.IGNORECASE)
_SIZE_UNITS = {"t": 1 << 40, "g": 1 << 30, "m": 1 << 20, "k": 1 << 10}
_LARGEST_SIZE = 1 << 60

_W, _D, _H, _M, _S = (rf"(?:({_NUMBER}) ?{unit} ?)?" for unit in "wdhms")
_DURATIONS = (
    lazy.regex(rf"p{_W}{_D}(?:t{_H}{_M}{_S})?"),  # ISO 8601
    lazy.regex(rf"{_W}{_D}{_H}{_M}{_S}"),  # 1h30m
    lazy.regex(r"()(?:(\d{1,9})-)?(\d{1,9}):([0-5]\d):([0-5]\d)"),  # Slurm's 1-12:00:00
)
_SPELLED_OUT = lazy.regex(r"(?<![a-z])(week|day|hour|hr|minute|min|second|sec)s?(?![a-z])")
_SECONDS = (604_800, 86_400, 3_600, 60, 1)


def parse_size(text: str) -> int:
    """Read "512m" or "2 GiB" as bytes. Units are powers of 1,024."""
    match = _SIZE.fullmatch(" ".join(text.split()))
    if not match:
        raise ValueError("is not a size. Write it like 512m or 2g.")
    number, unit, says_bytes = match.groups()
    size = int(Decimal(number) * (_SIZE_UNITS[unit.lower()] if unit else 1))
    if not unit and not says_bytes and 0 < Decimal(number) < _SIZE_UNITS["m"]:
        raise ValueError(f"has no unit. Write {number}m or {number}g.")
    if size > _LARGEST_SIZE:
        raise ValueError("is more than any machine has. Write it like 512m or 2g.")
    return size


def format_size(size: int) -> str:
    """Format bytes like "512m" or "1.5g"."""
    for unit, factor in _SIZE_UNITS.items():
        if size >= factor:
            return f"{size / factor:.1f}".removesuffix(".0") + unit
    return f"{size}b"


def parse_duration(text: str) -> float:
    """Read "PT1H30M", "1h30m", "90 minutes" or "01:30:00" as seconds."""
    short = _SPELLED_OUT.sub(lambda word: word[0][0], " ".join(text.lower().split()))
    for form in _DURATIONS:
        match = form.fullmatch(short)
        if match and any(match.groups()):
            parts = zip(match.groups(), _SECONDS, strict=True)
            return sum(float(count) * seconds for count, seconds in parts if count)
    raise ValueError("is not a duration. Write it like PT1H30M, 90m or 01:30:00.")


def format_duration(seconds: float) -> str:
    """Format seconds like "250ms", "1.5s", "2m05s" or "1h30m"."""
    if seconds < 1:
        return f"{seconds * 1000:.0f}ms"
    if seconds < 60:
        return f"{seconds:.1f}".removesuffix(".0") + "s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes}m{rest:02d}s" if minutes < 60 else f"{minutes // 60}h{minutes % 60:02d}m"


def format_moment(timestamp: float) -> str:
    """Format a timestamp as a local date and time."""
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(timestamp))
