"""Keeps a process between attempts, and exchanges one line with it for each.

A reply counts only if it echoes the request's id. After anything else on its stdout the process is
replaced, so a late reply can never be taken for the next call's.
"""

from __future__ import annotations

import fcntl
import os
import signal
import struct
import termios
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

from orchestrator.worker import processes
from orchestrator.worker.exchange import Reply
from orchestrator.worker.link import Link
from orchestrator.worker.logs import Logs
from orchestrator.worker.signals import Signals
from orchestrator.worker.spool import Record, Spool
from orchestrator.worker.watching import Watch

TYPE_CHECKING = False
if TYPE_CHECKING:
    import resource

    from protocol.messages import Exchange, Launch

_EXIT_SECS = 3.0  # How long it has to exit by itself, once its stdin is closed.
_KILL_SECS = 10.0
_SEND_POLL = 0.002
_MEASURED_SECS = 0.01
_CHUNKS_AT_ONCE = 16


class Resident:
    """A persistent process, with the worker's ends of its three pipes."""

    def __init__(self, key: str) -> None:
        self.key = key
        self.pid = 0
        self.calls = 0
        self.cpu_secs = 0.0
        self.is_spoiled = False  # It must not be given another call.
        self.has_crashed = False  # It has failed to answer one.
        self.descriptors: list[int] = []  # Its stdout and its stderr, until they have ended.
        self._stdin: list[int] = []
        self._stdout = self._stderr = self._printed = -1

    def open(self) -> tuple[int, ...]:
        """Make the pipes, and return the process's ends of them."""
        (stdin, to_it), (self._stdout, stdout), (self._stderr, stderr) = (os.pipe() for _ in "012")
        self._stdin, self.descriptors = [to_it], [self._stdout, self._stderr]
        for descriptor in (to_it, *self.descriptors):
            os.set_blocking(descriptor, False)
        return stdin, stdout, stderr

    def variables(self) -> dict[bytes, bytes]:
        """Return what its environment needs, once it has been opened."""
        return {}

    def send(self, data: memoryview) -> int:
        """Write as much as its stdin takes, and return how much that was."""
        try:
            return os.write(self._stdin[0], data)
        except OSError:  # The pipe is full, or the process has gone and its watch will say so.
            return 0

    def unread(self) -> int:
        """Return how many of the bytes that were sent are still in the pipe."""
        return int(struct.unpack("i", fcntl.ioctl(self._stdin[0], termios.FIONREAD, bytes(4)))[0])

    def receive(self, on_reply: Callable[[bytes], None], logs: Logs | None) -> None:
        """Read what is available. The reply comes first, so the logs get all that preceded it."""
        takers = {
            self._stdout: on_reply,
            self._stderr: logs.write_stderr if logs else _drop,
            self._printed: logs.write_stdout if logs else _drop,
        }
        for descriptor, take in takers.items():
            with suppress(BlockingIOError):
                for _ in range(_CHUNKS_AT_ONCE if descriptor in self.descriptors else 0):
                    if not (chunk := os.read(descriptor, 1 << 16)):
                        self.descriptors.remove(descriptor)
                        os.close(descriptor)
                        self.is_spoiled |= descriptor == self._stdout
                        break
                    take(chunk)
                    if len(chunk) < 1 << 16:
                        break

    def read(self) -> None:
        """Between calls, drop what it writes. Anything but a blank line on stdout spoils it."""

        def spoil(stray: bytes) -> None:
            self.is_spoiled |= bool(stray.strip())

        self.receive(spoil, None)

    def close(self, signals: Signals, is_patient: bool = True) -> None:
        """Close its stdin, and kill whatever of its tree does not then exit."""
        while self._stdin:
            os.close(self._stdin.pop())
        kill_at = monotonic() + _EXIT_SECS * is_patient
        while _has_children() and (now := monotonic()) < kill_at + _KILL_SECS:
            if now >= kill_at:
                processes.signal_descendants(signal.SIGKILL)
            signals.wait(max(0.02, kill_at - now), *self.descriptors)
            self.read()
        while self.descriptors:
            os.close(self.descriptors.pop())


def _drop(_: bytes) -> None:
    pass


def _has_children() -> bool:
    try:
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    except ChildProcessError:
        return False
    return True


class Call(Reply):
    """One request to a persistent process, and the line that answers it."""

    def __init__(self, exchange: Exchange, resident: Resident, logs: Logs) -> None:
        super().__init__(exchange)
        self.resident = resident
        self.descriptors = resident.descriptors
        self.is_complete = False
        self._logs = logs
        self._request = self._unsent = memoryview(exchange.request.encode())

    @property
    def is_sending(self) -> bool:
        return bool(self._unsent)

    def open(self, scratch: str) -> tuple[int, ...]:
        streams = self.resident.open()
        self.descriptors = self.resident.descriptors
        return streams

    def variables(self) -> dict[bytes, bytes]:
        return self.resident.variables()

    def send(self) -> None:
        if self._unsent:
            self._unsent = self._unsent[self.resident.send(self._unsent) :]

    def read(self) -> None:
        self._data = self._data or bytearray()
        self.resident.receive(self._take, self._logs)

    def was_never_read(self) -> bool:
        """Return whether the process has left all of the request unread, and said nothing."""
        return not self._data and self.resident.unread() + len(self._unsent) == len(self._request)

    def finish(self, log: str | None) -> Record:
        fields = super().finish(log)
        if not (self.is_complete and self.is_for_this_request()):
            self.resident.is_spoiled = self.resident.has_crashed = True
            fields["reply"]["has_crashed"] = True
        self.resident.is_spoiled |= self.is_sending
        return fields

    def _take(self, chunk: bytes) -> None:
        assert self._data is not None
        if not self.is_complete and not self.is_too_large:
            line, newline, chunk = (chunk if self._data else chunk.lstrip()).partition(b"\n")
            self._data += line + newline
            self.is_complete = bool(newline)
        self.resident.is_spoiled |= bool(chunk.strip())

    def _close(self) -> None:
        """Leave the pipes open, since they are the process's."""


class CallWatch(Watch):
    """Watches a call as if it were a command, which exits with 0 when its reply is complete."""

    def __init__(self, call: Call, launch: Launch, spool: Spool, link: Link, logs: Logs) -> None:
        super().__init__(call.resident.pid, launch, spool, link, call, None, logs)
        self._call = call

    def until_ended(self) -> Record:
        began, resident = monotonic(), self._call.resident
        fields = super().until_ended()
        resident.calls += 1
        resident.is_spoiled |= fields["cause"] is not None
        fields["cpu_secs"] = None
        if not resident.is_spoiled and monotonic() - began > _MEASURED_SECS:
            before = resident.cpu_secs
            resident.cpu_secs = processes.tree_cpu(processes.descendants(os.getpid()))
            fields["cpu_secs"] = round(max(0, resident.cpu_secs - before), 6)
        return fields

    def _pause(self, seconds: float) -> None:
        self._call.send()
        super()._pause(min(seconds, _SEND_POLL) if self._call.is_sending else seconds)
        if self._call.is_complete:
            self._exit_code = 0

    def _has_just_exited(self) -> bool:
        self._pause(0)
        return self._call.is_complete

    def _count(self, pid: int, status: int, usage: resource.struct_rusage) -> None:
        if pid == self._pid:
            self._call.resident.is_spoiled = True
            self._exit_code = os.waitstatus_to_exitcode(status)
