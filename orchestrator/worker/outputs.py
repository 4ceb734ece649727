"""Checks that a command which succeeded has written its output files."""

import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from time import monotonic

from config.mounts import shared_file_system
from config.paths import expand_path

_PATIENCE = 60.0  # As long as NFS caches a folder's attributes by default.
_POLL = 0.5


def missing(
    paths: Iterable[str],
    folder: str,
    environment: Mapping[str, str],
    pause: Callable[[float], bool],
) -> list[str]:
    """Return the files that do not exist.

    A file that another host wrote to a network file system may appear late, so there it waits.
    `pause` sleeps for some seconds, and returns whether to go on waiting.
    """
    absent = [os.path.join(folder, expand_path(path, environment)) for path in paths]
    deadline = monotonic() + _PATIENCE
    while absent := [place for place in absent if not os.path.exists(place)]:
        if monotonic() > deadline or not shared_file_system(Path(absent[0])) or not pause(_POLL):
            break
        for parent in set(map(os.path.dirname, absent)):
            with suppress(OSError):
                os.listdir(parent)  # This makes an NFS client ask the server again.
    return absent
