"""Named pipes that tell another process to look at the database now, and not at its next tick."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import trio


def ring(path: Path) -> None:
    with suppress(OSError):  # Nobody listens, or it has been rung already.
        descriptor = os.open(path, os.O_WRONLY | os.O_NONBLOCK)
        try:
            os.write(descriptor, b".")
        finally:
            os.close(descriptor)


@dataclass(frozen=True)
class Bell:
    descriptor: int

    async def wait(self) -> None:
        await trio.lowlevel.wait_readable(self.descriptor)
        with suppress(BlockingIOError):
            os.read(self.descriptor, 65536)


@contextmanager
def open_bell(path: Path) -> Iterator[Bell]:
    with suppress(FileExistsError):
        os.mkfifo(path, 0o600)
    # Open for writing too, or each ringer's leaving would read as the end of the file.
    descriptor = os.open(path, os.O_RDWR | os.O_NONBLOCK)
    try:
        yield Bell(descriptor)
    finally:
        os.close(descriptor)
