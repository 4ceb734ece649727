"""Named pipes that tell another process to look at the database now, and not at its next tick."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import trio
from msgspec import Struct


def ring(path: Path) -> None:
    """Wake the process that listens on this pipe, if there is one. This never blocks."""
    with suppress(OSError):  # Nobody listens, or it has been rung already.
        descriptor = os.open(path, os.O_WRONLY | os.O_NONBLOCK)
        try:
            os.write(descriptor, b".")
        finally:
            os.close(descriptor)


class Bell(Struct, frozen=True):
    """The listening end of a named pipe."""

    descriptor: int

    async def wait(self) -> None:
        """Wait for a ring. Several rings since the last call count as one."""
        await trio.lowlevel.wait_readable(self.descriptor)
        with suppress(BlockingIOError):
            os.read(self.descriptor, 65536)


@contextmanager
def open_bell(path: Path) -> Iterator[Bell]:
    """Create the named pipe if needed, and listen on it during the block."""
    with suppress(FileExistsError):
        os.mkfifo(path, 0o600)
    # Open for writing too. Otherwise reads would see end-of-file whenever a writer closes.
    descriptor = os.open(path, os.O_RDWR | os.O_NONBLOCK)
    try:
        yield Bell(descriptor)
    finally:
        os.close(descriptor)
