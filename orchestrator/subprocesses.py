"""Ends the commands that orch runs itself, such as hooks, and not through a worker."""

import os
import signal
from contextlib import suppress

import trio

from orchestrator.worker import processes


async def kill_tree(process: trio.Process) -> None:
    """Kill a command with all that it started. Pass this as Trio's `deliver_cancel`."""
    tree = [process.pid, *processes.descendants(process.pid)]
    with suppress(OSError):
        os.killpg(process.pid, signal.SIGKILL)  # It may lead a group, with orphans in it.
    for pid in tree:
        with suppress(OSError):
            os.kill(pid, signal.SIGKILL)
