"""Reading a job's output, by range or from its end, so that its size never matters."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from msgspec import structs

from orchestrator.operations import viewing
from orchestrator.store.database import Store
from protocol import ansi
from protocol.errors import NotFound, quoted
from protocol.views import AttemptView, JobView, LogSlice

CHUNK = 1 << 20
_TAIL_BYTES = 16 << 10


async def find_attempt(
    store: Store, job: JobView, attempt_id: int | None, run_id: int | None = None
) -> AttemptView:
    """The given attempt, or the latest."""
    attempts = await viewing.attempts(store, job.id)
    for attempt in reversed(attempts):
        if attempt_id in (None, attempt.attempt_id) and run_id in (None, attempt.run_id):
            return attempt
    if not attempts:
        raise NotFound(
            f"Job {quoted(job.name)} has not run: it is {job.status}. See `orch why {job.id}`."
        )
    raise NotFound(
        f"Job {quoted(job.name)} has no such attempt. "
        f"Its latest is attempt {attempts[-1].attempt_id} of run {attempts[-1].run_id}."
    )


def log_path(attempt: AttemptView, stderr: bool) -> str:
    path = attempt.stderr if stderr else attempt.stdout
    if path is None:
        stream = "stderr" if stderr else "stdout"
        raise NotFound(f"The job's {stream} was not kept. Its `stdio` setting decides that.")
    if attempt.error and not os.path.exists(path):
        raise NotFound(f"The job wrote no log: {attempt.error}.")
    return path


@contextmanager
def _opened(path: str) -> Iterator[BinaryIO]:
    try:
        with open(path, "rb") as file:
            yield file
    except OSError as error:
        raise NotFound(
            f"{path}: cannot read the log: {error.strerror}. "
            "It may have been moved, or removed by delete_on_success."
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


def read_part(
    attempt: AttemptView, stderr: bool, offset: int, limit: int, tail: int | None, clean: bool
) -> LogSlice:
    """From the offset, or else the last `tail` lines."""
    path = log_path(attempt, stderr)
    if not (attempt.ended_at or os.path.exists(path)):  # Its worker is only just starting it.
        return LogSlice(path, "", 0, 0, 0)
    start = _character_start(path, tail_offset(path, tail, limit) if tail else offset)
    return (read_clean if clean else read_slice)(path, start, limit)


def _character_start(path: str, offset: int) -> int:
    """The offset itself or, if that is inside a character, where the next one starts."""
    ahead = read_bytes(path, offset, 3) if offset else b""
    return offset + len(ahead) - len(ahead.lstrip(bytes(range(0x80, 0xC0))))


def read_clean(path: str, offset: int, limit: int = CHUNK) -> LogSlice:
    """Whole lines where it can, so that no escape sequence is cut in two."""
    found = read_slice(path, offset, limit)
    if found.next_offset < found.size:
        whole = read_bytes(path, found.offset, limit).rfind(b"\n") + 1
        found = read_slice(path, offset, whole) if whole else found
    return structs.replace(found, text=ansi.clean(found.text))


def tail_offset(path: str, lines: int, most_bytes: int | None = None) -> int:
    """Where the last few lines begin."""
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
    """Nothing, if there is no such log."""
    if path is None or not os.access(path, os.R_OK):
        return []
    text = read_slice(path, tail_offset(path, lines, _TAIL_BYTES), _TAIL_BYTES).text
    return ansi.clean(text).splitlines()[-lines:]


def stderr_lines(of: JobView | AttemptView, lines: int) -> list[str]:
    return last_lines(of.stderr, lines) or (of.runner_stderr or "").splitlines()[-lines:]
