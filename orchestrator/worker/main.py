"""The worker's main loop: take a command from the socket on stdin, run it, record it, answer."""

from __future__ import annotations

import os
import resource
import sys
import time
from contextlib import suppress

from orchestrator.worker import processes
from orchestrator.worker.exchange import Reply
from orchestrator.worker.link import Environment, Link
from orchestrator.worker.spawning import CannotStart, spawn
from orchestrator.worker.spool import Record, Spool, encode
from orchestrator.worker.watching import Watch

TYPE_CHECKING = False
if TYPE_CHECKING:
    from orchestrator.worker.terminal import Terminal
    from protocol.messages import Launch

_TAIL_BYTES = 16 << 10


def main() -> None:
    """Run a worker. Its arguments are the spool's path, the permit's path and a file limit."""
    spool, permit, open_files = sys.argv[1:]
    # Commands inherit both of these: an empty stdin, and the user's own limit on open files.
    link = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (int(open_files), most_files))
    processes.become_subreaper()
    Worker(Link(link), Spool(spool), permit).serve()


class Worker:
    """Runs commands one at a time, and records each in its spool."""

    def __init__(self, link: Link, spool: Spool, permit: str) -> None:
        self._link = link
        self._spool = spool
        self._permit = permit
        self._identity = processes.own_identity()

    def serve(self) -> None:
        """Run commands until there are no more, or until this worker must retire."""
        while taken := self._link.take():
            record = self._run(*taken)
            line = encode(record)
            with suppress(OSError):  # With the disk full, the supervisor must still hear of it.
                self._spool.append(line)
            self._link.answer(line, may_go_on=not (record["is_last"] or record["ended"]["cause"]))
            if record["is_last"]:
                return

    def _run(self, launch: Launch, environment: Environment) -> Record:
        outcome: Record = {"ticket": launch.attempt_row_id, "started_at": time.time()}
        started = outcome | {"grace": launch.grace, "worker": self._identity}
        try:
            self._spool.append(encode({"started": started}))
        except OSError as error:
            return _declined(launch, f"cannot write {self._spool.path}: {error.strerror}")
        if not os.access(self._permit, os.F_OK):
            return _declined(launch, "another supervisor has taken over")
        reply = Reply(launch.exchange) if launch.exchange else None
        terminal = _new_terminal() if launch.pty else None
        has_leftovers = False
        try:
            pid = spawn(launch, environment, self._spool, reply, terminal)
        except CannotStart as error:
            if error.is_host_fault:
                return _declined(launch, str(error))
            outcome |= {"exit_code": error.exit_code, "cause": "unknown", "error": str(error)}
        else:
            watch = Watch(pid, launch, self._spool, self._link, reply, terminal)
            outcome |= watch.until_ended()
            has_leftovers = watch.has_leftovers
        if terminal:
            terminal.close()
        if reply:
            outcome |= reply.finish(launch.stdout)
        outcome |= _settle_logs(launch, has_failed=outcome["cause"] is not None)
        # Processes that a job left running would count towards the next job, so the worker retires.
        is_last = has_leftovers or self._link.signals.told_to_end
        return {"ended": outcome | {"ended_at": time.time()}, "is_last": is_last}


def _new_terminal() -> Terminal:
    from orchestrator.worker.terminal import Terminal  # Most workers never need one.

    return Terminal()


def _settle_logs(launch: Launch, has_failed: bool) -> Record:
    """Return the log tails that the planner asked for. If asked, delete the logs of a success."""
    tails: Record = {}
    paths = [path for path in dict.fromkeys((launch.stdout, launch.stderr)) if path]
    if launch.wants_stderr and launch.stderr and (launch.exchange or has_failed):
        tails["stderr_tail"] = _tail(launch.stderr)
    if launch.wants_output:
        tails["output_tails"] = list(map(_tail, paths))
    if launch.delete_logs_on_success and not has_failed:
        for path in paths:
            with suppress(OSError):
                os.unlink(path)
    return tails


def _declined(launch: Launch, fault: str) -> Record:
    return {"declined": launch.attempt_row_id, "fault": fault, "is_last": True}


def _tail(path: str) -> str:
    with suppress(OSError), open(path, "rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
        return file.read(_TAIL_BYTES).decode(errors="replace")
    return ""
