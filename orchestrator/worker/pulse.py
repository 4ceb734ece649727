"""Records a running command's heartbeats: how much it has written, and what it is using."""

from __future__ import annotations

import os
from time import time

from orchestrator.worker import processes
from orchestrator.worker.spool import Spool

TYPE_CHECKING = False
if TYPE_CHECKING:
    from protocol.messages import Launch

FIRST_BEAT = 0.25
_SLOWEST = 30.0


class Pulse:
    """Writes one command's heartbeats, and notices when its output stops."""

    def __init__(self, launch: Launch, spool: Spool, began: float) -> None:
        self.beat_at = began + min(FIRST_BEAT, launch.sample_secs or FIRST_BEAT)
        self._launch = launch
        self._spool = spool
        self._began = self._wrote_at = began
        self._offsets = (0, 0)

    def is_idle(self, now: float) -> bool:
        """Return whether the command has written nothing for as long as its idle timeout."""
        if not self._launch.idle_timeout:
            return False
        if (offsets := self._read_offsets()) != self._offsets:
            self._offsets, self._wrote_at = offsets, now
        return now - self._wrote_at >= self._launch.idle_timeout

    def beat(self, now: float, tree: list[int], cpu_of_the_ended: float) -> None:
        """Write a heartbeat, and schedule the next.

        Unless the job sets an interval, the gaps grow, so that a long job has few heartbeats.
        """
        gap = self._launch.sample_secs or min(_SLOWEST, max(1, (now - self._began) / 100))
        self.beat_at = now + gap
        stdout, stderr = self._read_offsets()
        self._spool.add_beat(
            {
                "ticket": self._launch.attempt_row_id,
                "time": time(),
                "cpu_secs": round(cpu_of_the_ended + processes.tree_cpu(tree), 3),
                "memory": processes.present_memory(tree),
                "stdout_offset": stdout,
                "stderr_offset": stderr,
            }
        )

    def _read_offsets(self) -> tuple[int, int]:
        stdout, stderr = self._launch.stdout, self._launch.stderr
        return _size(stdout), 0 if stderr == stdout else _size(stderr)


def _size(path: str | None) -> int:
    try:
        return os.path.getsize(path) if path else 0
    except OSError:
        return 0
