"""Stores and reads the one JSON value that a job can give."""

from collections.abc import Mapping
from typing import Any

import msgspec

from orchestrator.spec.late_values import RESULTS, Filler, descend, split_path
from orchestrator.store.db.rows import Transaction
from protocol.errors import quoted
from protocol.status import JobStatus

_STORED = """SELECT j.id, j.status, j.is_expanded, r.value, t.result, r.forwards_to
    FROM jobs j
    LEFT JOIN results r ON r.job_id = j.id LEFT JOIN tasks t ON t.job_id = j.id"""


_Row = tuple[int, int, bool, str | None, str | None, int | None]


class _Reply(msgspec.Struct):
    data: msgspec.Raw = msgspec.Raw(b"null")


def save(db: Transaction, job_id: int, value: str) -> None:
    """Store a job's result, given as JSON."""
    db.execute("INSERT OR REPLACE INTO results VALUES (?, ?, NULL)", (job_id, value))


def forward(db: Transaction, job_id: int, spawned_id: int) -> None:
    """Let the result of a job that it has spawned stand for a job's own."""
    db.execute("INSERT OR REPLACE INTO results VALUES (?, 'null', ?)", (job_id, spawned_id))


def as_json(db: Transaction, job_id: int) -> str | None:
    """Return a job's result as JSON, or None if it has none."""
    return _result(db, _row(db, job_id))


def givers(db: Transaction, workflow_id: int, limit: int) -> list[tuple[int, str]]:
    """Return the id and name of each completed job that has a result, or has copies with one."""
    gives = """(EXISTS (SELECT 1 FROM results WHERE job_id = {0}.id)
        OR EXISTS (SELECT 1 FROM tasks WHERE job_id = {0}.id AND result IS NOT NULL))"""
    sql = f"""SELECT id, name FROM jobs j
        WHERE workflow_id = ? AND hook = '' AND item IS NULL AND status = {JobStatus.COMPLETED}
            AND ({gives.format("j")} OR is_expanded AND EXISTS (
                SELECT 1 FROM jobs copy WHERE added_by = j.id AND {gives.format("copy")}
            ))
        ORDER BY id LIMIT ?"""
    return list(db.execute(sql, (workflow_id, limit)))


def _row(db: Transaction, job_id: int) -> _Row | None:
    row: _Row | None = db.execute(f"{_STORED} WHERE j.id = ?", (job_id,)).fetchone()
    return row


def _result(db: Transaction, row: _Row | None) -> str | None:
    is_forwarded = False
    while row and row[-1]:
        row, is_forwarded = _row(db, row[-1]), True
    if not row:
        return None
    job_id, status, is_expanded, own, reply, _ = row
    if is_forwarded and not (own or reply or is_expanded) and JobStatus(status).is_final:
        return "null"
    if reply:
        return bytes(msgspec.json.decode(reply, type=_Reply).data).decode()
    if not (is_expanded and status == JobStatus.COMPLETED):
        return own
    sql = f"{_STORED} WHERE j.added_by = ? AND j.item IS NOT NULL ORDER BY j.id"
    return f"[{','.join(_result(db, row) or 'null' for row in db.execute(sql, (job_id,)))}]"


class Reader:
    """Reads the results that jobs refer to, each only once. Use it within one transaction."""

    def __init__(self, db: Transaction) -> None:
        self._db = db
        self._values: dict[tuple[int, str], Any] = {}

    def filler(self, workflow_id: int, sources: Mapping[str, str]) -> Filler:
        """Return the filler for a job. `sources` maps the names that it uses to the real ones."""
        return Filler(RESULTS, lambda path: self.at(workflow_id, sources, path))

    def at(self, workflow_id: int, sources: Mapping[str, str], path: str) -> Any:
        """Return the value at a path such as `results.count.rows`. Raises ValueError."""
        if not (found := split_path(path.removeprefix("results."), sources)):
            raise ValueError(f"{path} names no job that it depends on.")
        name, keys = found
        return descend(self.of(workflow_id, sources[name]), keys, f"results.{name}")

    def of(self, workflow_id: int, name: str) -> Any:
        """Return a job's result, which is null if it did not succeed. Raises ValueError."""
        if (workflow_id, name) not in self._values:
            sql = f"{_STORED} WHERE j.name = ? AND j.workflow_id = ? AND j.hook = ''"
            row = self._db.execute(sql, (name, workflow_id)).fetchone()
            text = _result(self._db, row)
            if text is None and (row is None or not _has_ended_otherwise(JobStatus(row[1]))):
                raise ValueError(
                    f"the job {quoted(name)} has no result. Give it `result: text`, `lines` or "
                    "`json`, or have it write to $ORCH_RESULT_FILE."
                )
            self._values[workflow_id, name] = msgspec.json.decode(text or "null")
        return self._values[workflow_id, name]


def _has_ended_otherwise(status: JobStatus) -> bool:
    return status.is_final and status is not JobStatus.COMPLETED
