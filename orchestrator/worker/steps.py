"""Follows the Slurm steps that a command starts, whose tasks are not the worker's descendants."""

import os
from contextlib import suppress

from orchestrator.worker import processes
from orchestrator.worker.spool import MARK, PERSISTENT, Spool

FOLDER = os.path.join(os.path.dirname(__file__), "bin")  # It holds orch's wrapper of `srun`.


class Steps:
    """The steps of one attempt. The wrapper creates a file, to which each task adds its pid."""

    def __init__(self, spool: Spool, attempt_row_id: int) -> None:
        self._path = spool.tasks
        self._marks = spool.mark(attempt_row_id), spool.mark(PERSISTENT)
        self._ended: set[int] = set()

    def were_asked_for(self) -> bool:
        return os.path.exists(self._path)

    def have_started(self) -> bool:
        return bool(self._listed())

    def processes(self) -> list[int]:
        """Return the tasks that are running on this node, and their descendants."""
        found = []
        for pid in self._listed() - self._ended:
            if processes.environment(pid).get(MARK) in self._marks:
                found += [pid, *processes.descendants(pid)]
            elif not processes.identify(pid):
                self._ended.add(pid)
        return found

    def signal(self, number: int) -> bool:
        """Signal those processes, and return whether there were any."""
        found = self.processes()
        for pid in found:
            with suppress(OSError):
                os.kill(pid, number)
        return bool(found)

    def forget(self) -> None:
        with suppress(OSError):
            os.unlink(self._path)

    def _listed(self) -> set[int]:
        with suppress(OSError), open(self._path, "rb") as file:
            return {int(word) for word in file.read().split() if word.isdigit()}
        return set()
