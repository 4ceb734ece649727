"""A command's log files: their names, their size limit, and the disk that holds them.

A command usually writes straight to its logs. It writes to pipes, which the worker copies from, if
the logs have a size limit or if it might reopen them by a path such as /dev/stderr.
"""

from __future__ import annotations

import errno
import os
import select
import signal
from contextlib import suppress

from orchestrator.worker.ai_runs import raw_log
from orchestrator.worker.products import MAX_RESULT_BYTES

TYPE_CHECKING = False
if TYPE_CHECKING:
    from protocol.messages import Launch

Paths = tuple[str | None, str | None]

DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
_FLAGS = os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND
_LEAST_FREE = 1 << 20
_CHUNK = 1 << 16
_MOST_AT_ONCE = 1 << 20  # So that a flood of output cannot put off a timeout.


def unused(paths: Paths) -> Paths:
    """Return the paths, numbered as in `job.2.o` if another home folder has written either."""
    found, number = paths, 1
    while any(path and os.path.lexists(path) for path in found):
        number += 1
        out, err = (path and f".{number}".join(os.path.splitext(path)) for path in paths)
        found = out, err
    return found


def is_full(place: str | int) -> bool:
    """Return whether the disk of a descriptor, or of a path that need not exist, is full."""
    while isinstance(place, str) and not os.path.exists(place) and place.strip("/"):
        place = os.path.dirname(place)
    try:
        disk = os.statvfs(place)
    except OSError:
        return False
    free = disk.f_bavail if os.geteuid() else disk.f_bfree
    is_out_of_files = disk.f_files > 0 and disk.f_ffree == 0
    return is_out_of_files or free < min(_LEAST_FREE / (disk.f_frsize or 1), disk.f_blocks / 50)


class Log:
    """One log file. Past its limit, the middle is cut out, so the start and the end remain."""

    def __init__(self, path: str, limit: int | None) -> None:
        try:
            self.descriptor = os.open(path, _FLAGS, 0o666)
        except FileNotFoundError:
            os.makedirs(os.path.dirname(path), exist_ok=True)
            self.descriptor = os.open(path, _FLAGS, 0o666)
        self.path = path
        self._limit = limit
        self._left_out = 0
        self._note_length = 0
        self._lost = 0

    def write(self, data: bytes) -> None:
        """Append the data. What does not fit on the disk is counted, and noted once it can be."""
        written = 0
        with suppress(OSError):
            if self._lost:
                os.write(self.descriptor, _note(f"{self._lost:,} bytes could not be written"))
                self._lost = 0
            written = os.write(self.descriptor, data)
        self._lost += len(data) - written

    def trim(self) -> None:
        """If the log is over its limit, cut it to its first half and last quarter of that size."""
        if not self._limit or (size := os.fstat(self.descriptor).st_size) <= self._limit:
            return
        head, tail = self._limit // 2, self._limit // 4
        self._left_out += size - head - tail - self._note_length
        note = _note(f"{self._left_out:,} bytes are left out here, because of max_log_size")
        self._note_length = len(note)
        with suppress(OSError), open(self.path, "r+b", buffering=0) as file:
            source, target = size - tail, head
            while data := note + os.pread(file.fileno(), min(_MOST_AT_ONCE, size - source), source):
                source += len(data) - len(note)
                target += os.pwrite(file.fileno(), data, target)
                note = b""
            file.truncate(target)


class Logs:
    """The logs of one attempt, and any pipes that lead to them."""

    def __init__(self, launch: Launch) -> None:
        self.descriptors: list[int] = []  # The pipes that have not ended.
        self.is_renamed = False
        self._launch = launch
        self._files: dict[str, Log] = {}
        self._pipes: dict[int, Log | None] = {}
        self.captured = bytearray()  # It stops growing just past the limit of a result.
        self._capturing: int | None = None

    def create(self) -> None:
        """Create the files, under other names if theirs are taken. Raises OSError."""
        launch = self._launch
        wanted = launch.stdout, launch.stderr
        while True:
            try:
                for path in (launch.stdout, launch.stderr):
                    if path and path not in self._files:
                        self._files[path] = Log(path, launch.max_log_size)
                break
            except FileExistsError as error:
                if error.filename not in (launch.stdout, launch.stderr):
                    raise
                self.delete()
                launch.stdout, launch.stderr = unused(wanted)  # type: ignore[misc]
                self.is_renamed = True
        if self.are_on_a_full_disk():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def are_on_a_full_disk(self) -> bool:
        first = next(iter(self._files.values()), None)
        return first is not None and is_full(first.descriptor)

    def open_stream(self, path: str | None, may_pipe: bool) -> int:
        """Return a new descriptor through which a command can write to this log."""
        if path is None:
            return os.open(os.devnull, os.O_WRONLY)
        if not (may_pipe and self._launch.pipes_logs):
            return os.dup(self._files[path].descriptor)
        return self._open_pipe(self._files[path])

    def capture_stream(self, path: str | None) -> int:
        """Do as `open_stream` does, and also keep what is written in `captured`."""
        writer = self._open_pipe(self._files.get(path or ""))
        self._capturing = self.descriptors[-1]
        return writer

    def _open_pipe(self, log: Log | None) -> int:
        reader, writer = os.pipe()
        os.set_blocking(reader, False)
        self._pipes[reader] = log
        self.descriptors.append(reader)
        return writer

    def write_stdout(self, data: bytes) -> None:
        if log := self._files.get(self._launch.stdout or ""):
            log.write(data)

    def write_stderr(self, data: bytes) -> None:
        if log := self._files.get(self._launch.stderr or ""):
            log.write(data)

    def read(self) -> None:
        """Copy what is in the pipes to the logs, without blocking, and enforce the size limit."""
        for reader in self.descriptors[:]:
            with suppress(BlockingIOError):
                for _ in range(_MOST_AT_ONCE // _CHUNK):
                    if not (chunk := os.read(reader, _CHUNK)):
                        self.descriptors.remove(reader)
                        os.close(reader)
                        break
                    if log := self._pipes[reader]:
                        log.write(chunk)
                    if reader == self._capturing and len(self.captured) <= MAX_RESULT_BYTES:
                        self.captured += chunk
        if self._launch.max_log_size:
            for log in self._files.values():
                log.trim()

    def close(self) -> None:
        """Close the logs. Processes that the command left running can still write to them."""
        self.read()
        with suppress(OSError):
            if self.descriptors and not os.fork():
                self._copy_until_the_end()
        while self.descriptors:
            os.close(self.descriptors.pop())
        while self._files:
            os.close(self._files.popitem()[1].descriptor)

    def delete(self) -> None:
        """Remove and close the files."""
        raw = raw_log(self._launch) if self._launch.stdout in self._files else None
        for path in filter(None, (*self._files, raw)):
            with suppress(OSError):
                os.unlink(path)
        self.close()

    def _copy_until_the_end(self) -> None:
        """In a forked process, drop all else that the worker has open, and serve the pipes."""
        try:
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            needed = {*self.descriptors, *(log.descriptor for log in self._files.values())}
            for descriptor in set(range(3, max(needed))) - needed:
                with suppress(OSError):
                    os.close(descriptor)
            while self.descriptors:
                select.select(self.descriptors, [], [])
                self.read()
        finally:
            os._exit(0)


def _note(text: str) -> bytes:
    return f"\n[orch: {text}]\n".encode()
