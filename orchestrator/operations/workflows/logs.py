"""Finds the log of a job's attempt, and reads part of it."""

import os

from orchestrator.log_files import (
    character_start,
    read_clean,
    read_slice,
    tail_offset,
)
from orchestrator.operations.workflows import viewing
from orchestrator.store.db.database import Store
from protocol.ai_runs import RAW_SUFFIX
from protocol.errors import NotFound, quoted
from protocol.views import AttemptView, JobView, LogSlice


async def find_attempt(
    store: Store, job: JobView, attempt_id: int | None, run_id: int | None = None
) -> AttemptView:
    """Return the requested attempt of a job, by default the latest. Raise NotFound if none."""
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
    """Return the path of an attempt's stdout or stderr. Raise NotFound if it has no such log."""
    path = attempt.stderr if stderr else attempt.stdout
    if path is None:
        stream = "stderr" if stderr else "stdout"
        raise NotFound(f"The job's {stream} was not kept. Its `stdio` setting decides that.")
    if attempt.error and not os.path.exists(path):
        raise NotFound(f"The job wrote no log: {attempt.error}.")
    return path


def raw_log(attempt: AttemptView) -> str | None:
    """Return the path of the AI tool's own stream, if the attempt has one."""
    path = attempt.stdout and attempt.stdout + RAW_SUFFIX
    return path if path and os.path.exists(path) else None


def read_part(
    attempt: AttemptView,
    stderr: bool,
    offset: int,
    limit: int,
    tail: int | None,
    clean: bool,
    raw: bool = False,
) -> LogSlice:
    """Read part of an attempt's log: the last `tail` lines if given, or else from `offset`."""
    path = (raw and not stderr and raw_log(attempt)) or log_path(attempt, stderr)
    if not (attempt.ended_at or os.path.exists(path)):  # The worker has yet to create the log.
        return LogSlice(path, "", 0, 0, 0)
    start = character_start(path, tail_offset(path, tail, limit) if tail else offset)
    return (read_clean if clean else read_slice)(path, start, limit)


def has_only_stderr(attempt: AttemptView) -> bool:
    """Return whether the attempt has written to its stderr and not to its stdout."""
    paths = attempt.stdout, attempt.stderr
    out, err = (path and os.path.exists(path) and os.path.getsize(path) for path in paths)
    return bool(err and not out)
