"""A named pipe that tells the supervisor to look at the database now and not at its next tick."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from config.home import Home


def ring(home: Home) -> None:
    with suppress(OSError):  # Nobody listens, or it has been rung already.
        descriptor = os.open(home.doorbell, os.O_WRONLY | os.O_NONBLOCK)
        try:
            os.write(descriptor, b".")
        finally:
            os.close(descriptor)


@contextmanager
def open_doorbell(home: Home) -> Iterator[int]:
    with suppress(FileExistsError):
        os.mkfifo(home.doorbell, 0o600)
    # Open for writing too, or each ringer's leaving would read as the end of the file.
    descriptor = os.open(home.doorbell, os.O_RDWR | os.O_NONBLOCK)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
