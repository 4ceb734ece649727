"""Reads a log file by range or from its end, so that its size never matters."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from msgspec import structs

from protocol import ansi
from protocol.errors import NotFound
from protocol.views import AttemptView, JobView, LogSlice

CHUNK = 1 << 20
_TAIL_BYTES = 16 << 10


@contextmanager
def _opened(path: str) -> Iterator[BinaryIO]:
    try:
        with open(path, "rb") as file:
            yield file
    except OSError as error:
        raise NotFound(
            f"{path}: cannot read the log: {error.strerror}. "
            "delete_on_success may have removed it. If the workflow's folder has moved, go there "
            "and run `orch run ID --here`."
        ) from None


def read_bytes(path: str, offset: int, limit: int = CHUNK) -> bytes:
    with _opened(path) as file:
        file.seek(offset)
        return file.read(limit)


def read_slice(path: str, offset: int, limit: int = CHUNK) -> LogSlice:
    """Decode a range. A character that the range cuts in two is left for the next one."""
    with _opened(path) as file:
        size = file.seek(0, os.SEEK_END)
        offset = file.seek(min(offset, size))
        data = file.read(min(limit, size - offset))
    decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")
    text = decoder.decode(data, final=offset + len(data) == size or len(data) < 4)
    return LogSlice(path, text, offset, offset + len(data) - len(decoder.getstate()[0]), size)


def character_start(path: str, offset: int) -> int:
    """Return the offset, moved forward to the next character if it falls inside one."""
    ahead = read_bytes(path, offset, 3) if offset else b""
    return offset + len(ahead) - len(ahead.lstrip(bytes(range(0x80, 0xC0))))


def read_clean(path: str, offset: int, limit: int = CHUNK) -> LogSlice:
    """Read a range with escape sequences removed.

    The range ends at a line break where possible, so that no escape sequence is cut in two.
    """
    found = read_slice(path, offset, limit)
    if found.next_offset < found.size:
        whole = read_bytes(path, found.offset, limit).rfind(b"\n") + 1
        found = read_slice(path, offset, whole) if whole else found
    return structs.replace(found, text=ansi.clean(found.text))


def tail_offset(path: str, lines: int, most_bytes: int | None = None) -> int:
    """Return the offset at which the last `lines` lines begin, at most `most_bytes` back."""
    with _opened(path) as file:
        size = file.seek(0, os.SEEK_END)
        floor = max(0, size - most_bytes) if most_bytes else 0
        end = size - 1  # The file's last newline ends a line, and does not begin one.
        while lines and end > floor:
            start = file.seek(max(floor, end - CHUNK))
            data = file.read(end - start)
            position = len(data)
            while lines and (position := data.rfind(b"\n", 0, position)) >= 0:
                lines -= 1
            if not lines:
                return start + position + 1
            end = start
        return floor if lines else size


def last_lines(path: str | None, lines: int) -> list[str]:
    """Return a log's last lines without escape sequences, or [] if it cannot be read."""
    if path is None or not os.access(path, os.R_OK):
        return []
    try:
        text = read_slice(path, tail_offset(path, lines, _TAIL_BYTES), _TAIL_BYTES).text
    except NotFound:
        return []
    return ansi.clean(text).splitlines()[-lines:]


def stderr_lines(of: JobView | AttemptView, lines: int) -> list[str]:
    """Return the last lines of stderr, from the log file or else from the runner's report."""
    return last_lines(of.stderr, lines) or (of.runner_stderr or "").splitlines()[-lines:]
