"""The input to `Policy.admit`, and the four answers that it can give."""

from msgspec import Struct


class Load(Struct, frozen=True):
    """The calls that are currently going through a circuit."""

    running: int = 0
    is_probing: bool = False  # One of those calls is the probe.
    next_start_at: float = 0  # When the rate limit next allows a start.
    can_wait: bool = True  # If not, the caller would rather be refused than wait out a cooldown.


class Go(Struct, frozen=True):
    """The call may start."""

    next_start_at: float | None  # Under a rate limit, the earliest start of the next call.


class Probe(Go, frozen=True):
    """The call may start, as the one that tests an open circuit."""


class Wait(Struct, frozen=True):
    """The call must wait, until that time or else until another call ends."""

    until: float | None
    reason: str


class Refuse(Struct, frozen=True):
    """The circuit is open, and the caller cannot wait."""

    reason: str


Admission = Go | Wait | Refuse
