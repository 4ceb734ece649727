"""Lets a worker sleep until a child exits, a supervisor wakes it, or a deadline passes."""

import os
import select
import signal
from time import monotonic
from types import FrameType

_ENDING = (signal.SIGTERM, signal.SIGINT)
# These get a handler, not SIG_IGN: exec resets handlers, but a command would inherit SIG_IGN.
_WAKING = (
    signal.SIGCHLD,
    signal.SIGCONT,
    signal.SIGHUP,
    signal.SIGQUIT,
    signal.SIGPIPE,
    signal.SIGXFSZ,
    signal.SIGTSTP,
)
_TSTP_TO_STOP = 5.0  # Slurm suspends with SIGTSTP, and sends SIGSTOP two seconds later.


class Signals:
    """Turns signals into wake-ups, and remembers whether one asked the worker to exit."""

    def __init__(self) -> None:
        self.told_to_end = False
        self.continues = 0  # How often SIGCONT has come. Slurm sends it before SIGTERM.
        self._suspended_at: float | None = None
        self._suspended_secs = 0.0
        self._wakeups, writer = os.pipe()
        os.set_blocking(writer, False)
        signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
        for number in (*_ENDING, *_WAKING):
            signal.signal(number, self._note)
        signal.pthread_sigmask(signal.SIG_SETMASK, [])

    def _note(self, number: int, _: FrameType | None) -> None:
        self.told_to_end |= number in _ENDING
        if number == signal.SIGTSTP and self._suspended_at is None:
            self._suspended_at = monotonic()
        elif number == signal.SIGCONT:
            self.continues += 1
            if self._suspended_at is not None:
                self._suspended_secs += monotonic() - self._suspended_at
                self._suspended_at = None

    def clock(self) -> float:
        """Return a monotonic time that stands still from SIGTSTP until SIGCONT."""
        secs, since, now = self._suspended_secs, self._suspended_at, monotonic()
        if secs != self._suspended_secs:  # The handler ran in between.
            return self.clock()
        return (since if since is not None and now - since < _TSTP_TO_STOP else now) - secs

    def wait(self, seconds: float | None, *descriptors: int) -> list[int]:
        """Sleep until a signal, a readable descriptor or the timeout. Return the readable ones."""
        ready = select.select([self._wakeups, *descriptors], [], [], seconds)[0]
        if self._wakeups in ready:
            os.read(self._wakeups, 4096)
            ready.remove(self._wakeups)
        return ready


def is_ignoring(pid: int, number: int) -> bool:
    """Return whether a process is known to ignore a signal."""
    try:
        with open(f"/proc/{pid}/status", "rb") as file:
            mask = file.read().partition(b"\nSigIgn:")[2].split()[0]
    except (OSError, IndexError):
        return False
    return bool(int(mask, 16) >> (number - 1) & 1)
