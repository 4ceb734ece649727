"""Stores and reads the resource samples that come with each attempt's heartbeats."""

from collections.abc import Iterable

from msgspec import structs

from orchestrator.store.db.rows import Transaction, scalar, select
from protocol.messages import Beat
from protocol.runs import Sample


def save(db: Transaction, beats: Iterable[Beat]) -> None:
    """Store heartbeats as samples. Duplicates are ignored, as a new supervisor resends old ones."""
    rows = map(structs.astuple, beats)
    db.executemany("INSERT OR IGNORE INTO samples VALUES (?, ?, ?, ?, ?, ?)", rows)


def of_attempt(
    db: Transaction, job_id: int, run_id: int, attempt_id: int, most: int | None
) -> list[Sample]:
    """Return an attempt's samples. Beyond `most`, neighbours are merged, keeping peak memory."""
    attempt_row_id = scalar(
        db,
        """SELECT max(id) FROM attempts
        WHERE job_id = ? AND run_id = ? AND attempt_id = ? AND started_at IS NOT NULL""",
        (job_id, run_id, attempt_id),
    )
    return select(
        db,
        Sample,
        """WITH merged AS (
            SELECT max(time) AS time, max(cpu_secs) AS cpu_secs, max(memory) AS memory_bytes,
                max(stdout_offset) AS stdout_offset, max(stderr_offset) AS stderr_offset
            FROM (SELECT *, ntile(:most) OVER (ORDER BY time) AS part FROM samples
                WHERE attempt_row_id = :attempt)
            GROUP BY part
        )
        SELECT *, round(100 * max(0, cpu_secs - lag(cpu_secs, 1, 0) OVER ordered) / max(0.001,
            time - lag(time, 1, (SELECT started_at FROM attempts WHERE id = :attempt)) OVER ordered
        ), 1) AS cpu_percent
        FROM merged WINDOW ordered AS (ORDER BY time)""",
        {"attempt": attempt_row_id, "most": most or 2**31},
    )
