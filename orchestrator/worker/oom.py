"""Tells whether the kernel has lately killed a process for lack of memory."""

from contextlib import suppress
from time import monotonic

STATISTICS = "/proc/vmstat"  # Its count includes the kills for a control group's limit.
_PERIOD = 10.0


class OomKills:
    """Compares the kernel's count of such kills with the count of 10 to 20 seconds ago."""

    def __init__(self) -> None:
        self._earlier = self._later = _count()
        self._read_at = monotonic()

    def refresh(self) -> None:
        """Move the window on. This is cheap enough to call for every command and sample."""
        if (age := monotonic() - self._read_at) > _PERIOD:
            count, self._read_at = _count(), monotonic()
            self._earlier, self._later = self._later if age < 2 * _PERIOD else count, count

    def take(self) -> bool:
        """Return whether there was a kill in the window, and start a new window."""
        before = self._earlier
        self._earlier = self._later = _count()
        return self._later > before


def _count() -> int:
    with suppress(OSError, IndexError, ValueError), open(STATISTICS, "rb") as file:
        return int(file.read().partition(b"\noom_kill ")[2].split(maxsplit=1)[0])
    return 0
