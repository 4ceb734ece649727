"""The files through which a worker and any supervisor, present or future, reach each other.

A worker appends a JSON line when it takes a command and another when that ends. Nothing is
synced: the records are to outlive a process, and a reboot is recognised by its new boot id.

A worker writes `started` and only then looks for its supervisor's permit. A new supervisor
removes the old permits and only then reads the spools. So either the new supervisor sees the
start, or the worker sees that it must decline; a job cannot start unnoticed.
"""

import errno
import json
import os
from contextlib import suppress

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

Record = dict[str, "Any"]

MARK = "ORCH_ATTEMPT_TOKEN"  # In each command's environment, to find it if its worker dies.
SUFFIX = ".spool"
PERSISTENT = 0  # In the MARK of a persistent process, this stands for the attempt under way.
STOP_SUFFIX = ".stop"
_STOP_BYTES = 128
_FLAGS = os.O_CREAT | os.O_WRONLY | os.O_APPEND
_as_json = json.JSONEncoder(check_circular=False).encode


def encode(record: Record) -> bytes:
    return _as_json(record).encode() + b"\n"


def epoch_of_permit(name: str) -> int | None:
    """Return the epoch in a permit's file name, or None if this is not the name of a permit."""
    epoch = name.partition(".")[0]
    return int(epoch) if name.endswith(".permit") and epoch.isdecimal() else None


def replace_permits(folder: str, epoch: int) -> str:
    """Remove the permits of this and earlier epochs, and return the path of a new one.

    A permit of a later epoch belongs to a newer supervisor, and is left alone. The new one comes
    first, so that a folder with no permit at all is known to have been emptied.
    """
    names = os.listdir(folder)
    path = f"{folder}/{epoch}.{os.urandom(4).hex()}.permit"
    os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))
    for name in names:
        if (its_epoch := epoch_of_permit(name)) is not None and its_epoch <= epoch:
            with suppress(FileNotFoundError, IsADirectoryError):
                os.unlink(f"{folder}/{name}")
    return path


class Spool:
    """One worker's log of records, with its side files for heartbeats and stop requests."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._name = os.path.basename(path).removesuffix(SUFFIX)
        self.script = path + ".sh"
        self.prompt = path + ".prompt"
        self.result = path + ".result"
        self.spawned = path + ".spawned"
        self.report = path + ".report"
        self.tasks = path + ".tasks"
        self._stop = path + STOP_SUFFIX
        self._beats = path + ".beats"  # A separate file, so that a long job's spool stays short.
        self._beats_read = 0
        self._descriptor: int | None = None

    def mark(self, attempt_row_id: int) -> str:
        """Return the value of the MARK variable that identifies this attempt's processes."""
        return f"{self._name}-{attempt_row_id}"

    def append(self, line: bytes) -> None:
        """Append a whole record, or raise OSError and leave the file as it was."""
        is_first = self._descriptor is None
        if self._descriptor is None:
            self._descriptor = os.open(self.path, _FLAGS, 0o600)
        written = os.write(self._descriptor, line)
        if written < len(line):  # The disk is full. Leave no half record for the next to join.
            os.ftruncate(self._descriptor, os.fstat(self._descriptor).st_size - written)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), self.path)
        if is_first:
            with suppress(OSError):
                self._write_stop_file(b"")

    def restart_with(self, line: bytes) -> None:
        """Replace all the records with this one, in a single step. Raises OSError."""
        fresh = Spool(self.script)
        with suppress(FileNotFoundError):
            os.unlink(fresh.path)
        fresh._descriptor = os.open(fresh.path, _FLAGS, 0o600)
        try:
            fresh.append(line)
            os.replace(fresh.path, self.path)
            self._descriptor, fresh._descriptor = fresh._descriptor, self._descriptor
        finally:
            if fresh._descriptor is not None:
                os.close(fresh._descriptor)

    def records(self) -> list[Record]:
        return _read(self.path, 0)[0]

    def add_beat(self, record: Record) -> None:
        with suppress(OSError), open(self._beats, "ab") as file:
            file.write(encode(record))

    def new_beats(self) -> list[Record]:
        """Return the heartbeat records that were added since the last call."""
        found, self._beats_read = _read(self._beats, self._beats_read)
        return found

    def beat(self) -> None:
        """Touch the spool, to show that the worker is alive."""
        with suppress(OSError):
            os.utime(self.path)

    def last_beat(self) -> float:
        """Return when the spool was last touched or written, or 0 if it does not exist."""
        try:
            return os.path.getmtime(self.path)
        except OSError:
            return 0

    def size(self) -> int:
        try:
            return os.path.getsize(self.path)
        except OSError:
            return 0

    def request_stop(self, attempt_row_id: int, cause: str, at_once: bool) -> None:
        """Write a request for the worker to stop this attempt."""
        request = encode({"ticket": attempt_row_id, "cause": cause, "at_once": at_once})
        self._write_stop_file(request)

    def _write_stop_file(self, request: bytes) -> None:
        """Overwrite the file in place. The worker allocates it, so a full disk is no obstacle."""
        flags = os.O_WRONLY | os.O_CREAT | (0 if request else os.O_EXCL)
        with open(os.open(self._stop, flags, 0o600), "wb", buffering=0) as file:
            file.write(request.ljust(_STOP_BYTES))

    def stop_request(self, attempt_row_id: int) -> Record | None:
        """Return the request to stop this attempt, if there is one."""
        try:
            with open(self._stop, "rb") as file:
                request: Record = json.load(file)
            return request if request["ticket"] == attempt_row_id else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def delete(self) -> None:
        for path in (
            self.script,
            self.prompt,
            self.result,
            self.spawned,
            self.report,
            self.tasks,
            f"{self.result}.draft",  # The driver of an AI run may be killed as it writes these.
            f"{self.report}.draft",
            self._stop,
            self._beats,
            self.path,
        ):
            with suppress(OSError):
                os.unlink(path)


def _read(path: str, offset: int) -> tuple[list[Record], int]:
    """Return the records from `offset` on, and the offset at which the last whole one ends."""
    found = []
    with suppress(FileNotFoundError, IsADirectoryError), open(path, "rb") as file:
        file.seek(offset)
        for line in file:
            with suppress(ValueError):  # It is being written, or a power cut tore it.
                found.append(json.loads(line))
                offset = file.tell()
    return found, offset
