"""The kinds of scalar in a workflow file. Each is a type with the function that reads it."""

import re
import signal
from collections.abc import Callable
from typing import Annotated

from msgspec import Struct

from protocol import lazy, patterns
from protocol.units import parse_duration, parse_size

_LARGEST = 2**31 - 1
_SMALLEST_LOG = 1 << 10
_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_UNPASSABLE = lazy.regex("[\0\ud800-\udfff]")
_CONTROL = lazy.regex("[\0-\x1f\x7f-\x9f]")


def text(written: str) -> str:
    """Return the text unchanged. Raises ValueError if it holds a NUL or a lone surrogate."""
    if _UNPASSABLE.search(written):
        raise ValueError("holds a NUL or a broken Unicode escape. Remove it.")
    return written


def boolean(written: str) -> bool:
    if written.lower() not in _TRUTHS:
        raise ValueError("is not true or false.")
    return _TRUTHS[written.lower()]


class WholeNumber(Struct, frozen=True):
    """A parser for whole numbers from `least` to `most`."""

    least: int
    most: int

    def __call__(self, written: str) -> int:
        match = re.fullmatch(r"\s*([-+]?\d{1,18})(?:\.0*)?\s*", written)
        if not match or not self.least <= int(match[1]) <= self.most:
            raise ValueError(f"is not a whole number from {self.least:,} to {self.most:,}.")
        return int(match[1])


def whole_number(least: int, most: int = _LARGEST) -> Callable[[str], int]:
    """Return a parser for whole numbers from `least` to `most`."""
    return WholeNumber(least, most)


def seconds_of(written: str) -> float:
    """Parse a number of seconds, or a duration such as "5m"."""
    is_number = re.fullmatch(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?", written)
    seconds = float(written) if is_number else parse_duration(written)
    if seconds < 0:
        raise ValueError("is negative. Give a number of seconds, or leave the key out.")
    if seconds > _LARGEST:
        raise ValueError(f"is more than the limit of {_LARGEST:,} seconds.")
    return seconds


def _positive(read: Callable[[str], float]) -> Callable[[str], float]:
    def checked(written: str) -> float:
        if (seconds := read(written)) <= 0:
            raise ValueError("leaves no time at all. Give more, or leave the key out.")
        return seconds

    return checked


def filled(written: str) -> str:
    """Return the text unchanged. Raises ValueError if it is blank or not valid text."""
    if not written.strip():
        raise ValueError("is empty. Give it a value.")
    return text(written)


def name(written: str) -> str:
    """Return the text if it is a valid name: one line of at most 1,000 printable characters."""
    if len(written) > 1000 or _CONTROL.search(written):
        raise ValueError("is not a name: use one line of at most 1,000 printable characters.")
    return filled(written)


def _signal(written: str) -> str:
    full = "SIG" + written.upper().removeprefix("SIG")
    if full not in signal.Signals.__members__:
        raise ValueError("is not a signal. Write it like SIGTERM or SIGINT.")
    return full


def identifier(written: str) -> str:
    """Return the text if it is an ASCII identifier, as the name of a variable must be."""
    if not (written.isascii() and written.isidentifier()):
        raise ValueError("is not a valid name. Use letters, digits and _, and no digit first.")
    return written


def _label(written: str) -> str:
    if not re.fullmatch(r"[^\s,]{1,200}", name(written)):
        raise ValueError("is not a label: use one word with no comma. Write several like [a, b].")
    return written


def encoding(written: str) -> str:
    """Return the text if it names a character encoding."""
    try:
        "a".encode(written).decode(written)
    except (LookupError, ValueError):
        raise ValueError("is not an encoding. Write it like utf-8, cp1250 or shift_jis.") from None
    return written


def _regex(written: str) -> str:
    return patterns.checked(filled(written))


def _multiplier(written: str) -> float:
    if not re.fullmatch(r"\d{1,4}(\.\d*)?", written) or not 1 <= float(written) <= 1000:
        raise ValueError("is not a number from 1 to 1,000.")
    return float(written)


def _function(written: str) -> str:
    if not re.fullmatch(r"([\w.]+|[^\0\n]+\.py):[^\W\d][\w.]*", written):
        raise ValueError("names no function. Write it like module:function, or file.py:function.")
    return written


def _log_size(written: str) -> int:
    if 0 < (size := parse_size(written)) < _SMALLEST_LOG:
        raise ValueError(
            "is too small to keep a start and an end. Give at least 1k, or 0 for no limit."
        )
    return size


Function = Annotated[str, _function]
Regex = Annotated[str, _regex]
Multiplier = Annotated[float, _multiplier]
Encoding = Annotated[str, encoding]
Filled = Annotated[str, filled]
Name = Annotated[str, name]
Label = Annotated[str, _label]
Identifier = Annotated[str, identifier]
SignalName = Annotated[str, _signal]
Count = Annotated[int, whole_number(0)]
Positive = Annotated[int, whole_number(1)]
Priority = Annotated[int, whole_number(-_LARGEST)]
ExitCode = Annotated[int, whole_number(-255, 999)]  # An agent's code stands for its exit code.
FailureCode = Annotated[int, whole_number(1, 255)]
Size = Annotated[int, parse_size]
LogSize = Annotated[int, _log_size]
Seconds = Annotated[float, seconds_of]
Timeout = Annotated[float, _positive(seconds_of)]
Duration = Annotated[float, _positive(parse_duration)]
