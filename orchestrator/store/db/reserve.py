"""Sets disk space aside, so that work can still be stopped and pruned when the disk is full."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from config.home import Home
from orchestrator.worker.logs import DISK_FULL

_LEAST = 2 << 20
_MOST = 128 << 20
_CHUNK = 32 << 10
_BLOCK = 4 << 10
_CAN_ALLOCATE = hasattr(os, "posix_fallocate")


class Reserve:
    """A file that does nothing but take up space. Any process may shrink it or refill it."""

    def __init__(self, home: Home) -> None:
        self._home = home

    @property
    def size(self) -> int:
        return size_of(self._home.reserve)

    @property
    def full_size(self) -> int:
        """Return the size to keep. It grows with the database, as the cost of a cancel does."""
        wanted = _LEAST + 2 * size_of(self._home.database)
        with suppress(OSError):
            wanted = min(wanted, shutil.disk_usage(self._home.path).total // 4 or wanted)
        return min(wanted, _MOST) // _CHUNK * _CHUNK

    def release(self, amount: int, keep: int) -> bool:
        """Free up to `amount` bytes, but leave `keep`. Return whether anything was freed."""
        size = self.size
        smaller = max(keep, (size - amount) // _CHUNK * _CHUNK)
        if amount <= 0 or smaller >= size:
            return False
        with suppress(OSError):
            os.truncate(self._home.reserve, smaller)
        return self.size < size

    def extend(self, descriptor: int, size: int, keep: int) -> None:
        """Extend another file towards `size` with zeros, using the reserve but leaving `keep`.

        Space moves a little at a time, so that whatever is filling the disk gets little of it.
        """
        reached = os.fstat(descriptor).st_size
        if not _CAN_ALLOCATE:
            self.release(size - reached, keep)
            return
        while reached < size:
            try:
                os.posix_fallocate(descriptor, reached, min(_BLOCK, size - reached))
                reached += _BLOCK
            except OSError as error:
                is_full = error.errno in DISK_FULL
                if not (is_full and self.release(_CHUNK, keep)):
                    return

    def refill(self) -> None:
        """Bring the file to its full size, or as near to it as the free space allows."""
        wanted = self.full_size
        if self.size > wanted:
            self.release(self.size, wanted)
        elif self.size < wanted:
            with suppress(OSError), open(self._home.reserve, "ab", buffering=0) as file:
                if _CAN_ALLOCATE:
                    with suppress(OSError):
                        os.posix_fallocate(file.fileno(), 0, wanted)
                # Random bytes, because a file system that compresses would store no zeros.
                while (missing := wanted - os.fstat(file.fileno()).st_size) > 0:
                    file.write(os.urandom(min(missing, _CHUNK)))


def size_of(path: Path | str) -> int:
    """Return a file's size, or 0 if it does not exist."""
    try:
        return os.stat(path).st_size
    except OSError:
        return 0
