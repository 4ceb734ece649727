"""Reads pipelines: the workflows that share a name, and how their jobs stand."""

from collections import Counter
from dataclasses import dataclass, field

from orchestrator.store.db.conditions import IS_LISTED
from orchestrator.store.db.rows import LARGEST_ID, Transaction, column, scalar
from orchestrator.store.queries.jobs import LATEST_ATTEMPT
from protocol.pipelines import Cell
from protocol.status import DEAD, FAILURES, JobStatus, Reason


def names(db: Transaction, limit: int) -> list[tuple[str, int]]:
    """Return each pipeline's name and number of workflows, with the most recently used first."""
    sql = f"""SELECT name, count(*) FROM workflows WHERE {IS_LISTED}
        GROUP BY name ORDER BY max(id) DESC LIMIT ?"""
    return list(db.execute(sql, (limit,)))


def size(db: Transaction, name: str) -> int:
    """Return how many workflows have this name."""
    return int(
        scalar(db, f"SELECT count(*) FROM workflows WHERE name = ? AND {IS_LISTED}", (name,))
    )


def workflow_ids(db: Transaction, name: str, before: int | None, limit: int) -> list[int]:
    """Return the ids of the workflows that have this name, newest first."""
    sql = f"SELECT id FROM workflows WHERE name = ? AND id < ? AND {IS_LISTED} ORDER BY id DESC"
    return column(db, f"{sql} LIMIT ?", (name, before or LARGEST_ID, limit))


def schedule_of(db: Transaction, name: str) -> str | None:
    """Return the schedule that last started a workflow of this name, of those that still exist."""
    sql = f"""SELECT schedule FROM workflows WHERE name = ? AND {IS_LISTED}
        AND schedule IN (SELECT s.name FROM schedules s) ORDER BY id DESC LIMIT 1"""
    found: str | None = scalar(db, sql, (name,))
    return found


@dataclass
class _Group:
    """Adds up the jobs of one cell."""

    job_id: int
    counts: dict[str, int] = field(default_factory=dict)
    reasons: Counter[str] = field(default_factory=Counter)
    times: list[float] = field(default_factory=list)

    def as_cell(self) -> Cell:
        has_ended = self.times and JobStatus.RUNNING.label not in self.counts
        return Cell(
            self.job_id,
            sum(self.counts.values()),
            self.counts,
            round(max(self.times) - min(self.times), 6) if has_ended else None,
            self.reasons[Reason.AWAITING_APPROVAL],
            self.reasons["allowed"],
            self.reasons[Reason.SKIPPED],
            self.reasons[Reason.CACHED],
        )


def cells(db: Transaction, workflow_id: int) -> dict[str, Cell]:
    """Return a cell for each job, sweep and fan-out of a workflow, in the order of its file."""
    # A job with `for_each` only waits for its copies. It gives them its place, and is not counted.
    rows = db.execute(
        f"""SELECT coalesce(j.sweep, j.name), j.status,
            iif(j.allow_failure AND j.status {DEAD}, 'allowed', j.reason),
            count(*), min(j.id), min(a.started_at), max(a.ended_at)
        FROM jobs j {LATEST_ATTEMPT}
        WHERE j.workflow_id = ? AND j.hook = '' AND NOT (j.is_expanded AND EXISTS (
            SELECT 1 FROM jobs copy WHERE copy.added_by = j.id AND copy.item IS NOT NULL
        ))
        GROUP BY 1, 2, 3 ORDER BY min(coalesce(j.added_by, j.id)), min(j.id)""",
        (workflow_id,),
    )
    groups: dict[str, _Group] = {}
    for name, status, reason, number, job_id, *times in rows:
        group, label = groups.setdefault(name, _Group(job_id)), JobStatus(status).label
        if status in FAILURES:
            group.job_id = job_id
        group.counts[label] = group.counts.get(label, 0) + number
        group.reasons[reason] += number
        group.times += times if all(times) else []
    return {name: group.as_cell() for name, group in groups.items()}
