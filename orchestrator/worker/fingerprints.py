"""Digests the content of files and folders, and spares those that have not changed."""

import hashlib
import os
import stat
import time
from collections.abc import Iterator, Sequence

MISSING = "missing"
_TICK_NS = 20_000_000  # Longer than a tick of the clock that stamps files.
_COARSE_TICK_NS = 2_000_000_000  # The same, where a file system keeps only whole seconds.
_WORTH_A_WAIT = 1 << 20

_Entry = tuple[str, os.stat_result]


def stamp_of(path: str) -> str | None:
    """Return a text that changes whenever the content does, or None if that cannot be read."""
    try:
        return _stamp(list(_entries(path)))
    except OSError:
        return None


def fingerprint(path: str, known: Sequence[str] | None = None) -> tuple[str, str] | None:
    """Return the path's stamp and digest, or None if it cannot be read or is changing.

    The digest in `known` is reused if its stamp still holds. The stamp is empty if the file is so
    new that another change could leave it the same.
    """
    try:
        entries = list(_entries(path))
        stamp = _stamp(entries)
        if known and known[0] == stamp:
            return stamp, known[1]
        newest = max((found.st_ctime_ns for _, found in entries), default=0)
        wait = newest + (_TICK_NS if newest % 10**9 else _COARSE_TICK_NS) - time.time_ns()
        if 0 < wait <= _COARSE_TICK_NS and sum(one.st_size for _, one in entries) > _WORTH_A_WAIT:
            time.sleep(wait / 1e9)
            wait = 0
        digest = _digest(path, entries)
        return ("" if wait > 0 else stamp, digest) if stamp_of(path) == stamp else None
    except OSError:
        return None


def _entries(path: str, above: frozenset[int] = frozenset()) -> Iterator[_Entry]:
    """Yield the path and all that is under it, following links but not into a loop."""
    try:
        found = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return
    is_folder = stat.S_ISDIR(found.st_mode)
    if not (is_folder or stat.S_ISREG(found.st_mode)):
        raise OSError(f"{path} has no fixed content")
    yield path, found
    if is_folder and found.st_ino not in above:
        for name in sorted(os.listdir(path)):
            yield from _entries(f"{path}/{name}", above | {found.st_ino})


def _stamp(entries: list[_Entry]) -> str:
    stamps = [f"{s.st_size}:{s.st_ino}:{s.st_mtime_ns}:{s.st_ctime_ns}" for _, s in entries]
    return (
        hashlib.sha256(" ".join(stamps).encode()).hexdigest()
        if stamps[1:]
        else "".join(stamps) or MISSING
    )


def _digest(top: str, entries: list[_Entry]) -> str:
    if not entries:
        return MISSING
    whole = hashlib.sha256()
    for path, found in entries:
        size = found.st_size if stat.S_ISREG(found.st_mode) else -1
        whole.update(os.fsencode(f"{path[len(top) :]}\0{size}\0"))
        if size >= 0:
            with open(path, "rb", buffering=0) as file:
                while chunk := file.read(1 << 20 if size > 1 << 16 else 1 << 16):
                    whole.update(chunk)
    return whole.hexdigest()
