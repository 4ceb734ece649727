"""Computes a job's new memory and runtime limits."""

import math

from msgspec import structs

from protocol.errors import InvalidInput, quoted
from protocol.recovery import Limits
from protocol.status import Cause
from protocol.units import format_duration, format_size, parse_duration, parse_size

_LONGEST = 2**31 - 1
_LARGEST = 1 << 60


def grown(old: Limits, cause: Cause | None, memory: float | None, runtime: float | None) -> Limits:
    """Return the limits multiplied, except memory after a timeout and runtime after an OOM."""
    more_memory = old.memory and memory and cause is not Cause.TIMEOUT and old.memory * memory
    more_time = old.runtime and runtime and cause is not Cause.OOM and old.runtime * runtime
    return Limits(
        min(math.ceil(more_memory), _LARGEST) if more_memory else None,
        min(more_time, _LONGEST) if more_time else None,
    )


def capped(asked: Limits, old: Limits, factor: float) -> Limits:
    """Clamp requested limits so that they only raise existing ones, by at most `factor`."""
    most = grown(old, None, factor, factor)
    return Limits(
        max(old.memory or 0, min(asked.memory, most.memory))
        if asked.memory and most.memory
        else None,
        max(old.runtime or 0, min(asked.runtime, most.runtime))
        if asked.runtime and most.runtime
        else None,
    )


def changes(old: Limits, new: Limits) -> list[str]:
    """Describe each limit that changes, as in "memory 8g -> 12g"."""
    rows = (
        ("memory", *(format_size(size) if size else None for size in (old.memory, new.memory))),
        ("runtime", *(format_duration(s) if s else None for s in (old.runtime, new.runtime))),
        ("cpus", old.num_cpus, new.num_cpus),
    )
    return [f"{what} {was or 'unlimited'} -> {to}" for what, was, to in rows if to and to != was]


def parse_limits(memory: str | None, runtime: str | None, num_cpus: int | None = None) -> Limits:
    """Parse limits such as "12g" and "PT2H". Raises InvalidInput for a bad or zero value."""
    key, written = "memory", memory
    try:
        size = parse_size(memory) if memory else None
        key, written = "runtime", runtime
        seconds = min(parse_duration(runtime), _LONGEST) if runtime else None
    except ValueError as error:
        raise InvalidInput(f"{key}: {quoted(written or '')} {error}") from None
    if size == 0 or seconds == 0:
        raise InvalidInput("A limit of zero leaves no room at all. Give more, or leave it out.")
    return Limits(size, seconds, num_cpus)


def within(new: Limits, old: Limits, most_memory: int) -> Limits:
    """Cap a raised memory limit at the machine's memory, or the job could never start again."""
    most = max(most_memory, old.memory or 0)
    return structs.replace(new, memory=min(new.memory, most)) if new.memory else new
