"""Prunes, checks and counts the whole database."""

from msgspec import Struct

from orchestrator.store.db.rows import Transaction, as_json, column, insert, scalar, select
from orchestrator.store.queries import events
from orchestrator.store.queries.queues import STARTABLE
from protocol.status import JobStatus, WorkKind


class Total(Struct, frozen=True):
    """The count and total duration of the attempts in one bucket of the metrics histogram."""

    outcome: str
    is_retry: bool
    bound: float
    n: int
    seconds: float


class AiRuns(Struct, frozen=True):
    """The prompt jobs of a workflow, and what else is needed to find their folders."""

    job_ids: list[int]
    created_at: float
    output_dir: str


_HAS_OPEN_ATTEMPTS = """EXISTS (
    SELECT 1 FROM attempts a INDEXED BY attempts_open CROSS JOIN jobs j ON j.id = a.job_id
    WHERE a.ended_at IS NULL AND j.workflow_id = w.id
)"""
_IS_OLD = f"w.state = 'done' AND w.ended_at < :before AND NOT {_HAS_OPEN_ATTEMPTS}"
# An allocation's row is all that lets it be canceled, so its workflow stays until it has ended.
_HOLDS_NODES = "EXISTS (SELECT 1 FROM allocations WHERE workflow_id = w.id AND state != 'ended')"
_PRUNABLE = f"{_IS_OLD} AND NOT {_HOLDS_NODES}"


def holding_nodes(db: Transaction, before: float) -> list[int]:
    """Return the ids of the workflows that only a live allocation keeps from being pruned."""
    sql = f"SELECT id FROM workflows w WHERE {_IS_OLD} AND {_HOLDS_NODES}"
    return column(db, sql, {"before": before})


def prunable(db: Transaction, before: float) -> list[int]:
    """Return the ids of the workflows that ended before this time and have nothing running."""
    return column(db, f"SELECT id FROM workflows w WHERE {_PRUNABLE}", {"before": before})


def ai_runs_of(db: Transaction, workflow_id: int) -> AiRuns | None:
    """Return the workflow's prompt jobs, or None if it has none."""
    sql = "SELECT id FROM jobs WHERE workflow_id = ? AND kind = ?"
    if not (job_ids := column(db, sql, (workflow_id, WorkKind.PROMPT))):
        return None
    sql = "SELECT created_at, output_dir FROM workflows WHERE id = ?"
    return AiRuns(job_ids, *db.execute(sql, (workflow_id,)).fetchone())


def prune_workflow(db: Transaction, workflow_id: int, before: float) -> list[str] | None:
    """Delete a workflow and return its log paths, or return None if it is no longer prunable."""
    chosen = {"id": workflow_id, "before": before}
    if not scalar(db, f"SELECT 1 FROM workflows w WHERE id = :id AND {_PRUNABLE}", chosen):
        return None
    return delete_workflow(db, workflow_id)


def has_open_attempts(db: Transaction, workflow_id: int) -> bool:
    sql = f"SELECT {_HAS_OPEN_ATTEMPTS} FROM workflows w WHERE id = ?"
    return bool(scalar(db, sql, (workflow_id,)))


def waiting_for(db: Transaction, workflow_id: int) -> list[int]:
    """Return the ids of the workflows that begin once this one has ended."""
    return column(db, "SELECT id FROM workflows WHERE after_id = ? ORDER BY id", (workflow_id,))


def announce_deletion(db: Transaction, workflow_id: int, name: str) -> None:
    """Log an event for a workflow that is gone, so that those who show it can drop it."""
    details = as_json({"id": workflow_id, "name": name, "status": "deleted"})
    insert(db, "events", type="workflow_deleted", status="deleted", details=details)


def delete_workflow(db: Transaction, workflow_id: int) -> list[str]:
    """Delete a workflow with all that belongs to it, and return the paths of its logs."""
    chosen: dict[str, float] = {"id": workflow_id}
    logs = db.execute(
        "SELECT stdout, stderr FROM jobs j JOIN attempts ON job_id = j.id WHERE workflow_id = :id",
        chosen,
    ).fetchall()
    _prune_events(db, "workflow_id = :id", chosen)
    db.execute(  # A window that has run keeps its row, so that no backfill runs it again.
        """UPDATE windows SET workflow_id = NULL WHERE workflow_id = :id AND outcome != 'failed'
        AND (SELECT started_at FROM workflows WHERE id = :id) IS NOT NULL""",
        chosen,
    )
    db.execute("DELETE FROM workflows WHERE id = :id", chosen)
    return [path for pair in logs for path in pair if path]


def prune_other_events(db: Transaction, before: float) -> None:
    """Delete the old events that belong to no workflow, and the old windows that got no run."""
    _prune_events(db, "workflow_id IS NULL AND time < :before", {"before": before})
    db.execute(
        """DELETE FROM windows
        WHERE workflow_id IS NULL AND outcome IN ('skipped', 'failed') AND scheduled_for < ?""",
        (before,),
    )


def _prune_events(db: Transaction, condition: str, parameters: dict[str, float]) -> None:
    if last := scalar(db, f"SELECT max(id) FROM events WHERE {condition}", parameters):
        events.set_bookmark(db, "pruned", max(last, events.bookmark(db, "pruned") or 0))
        db.execute(f"DELETE FROM events WHERE {condition}", parameters)


def damage(db: Transaction) -> list[str]:
    """Return the first few problems that SQLite's integrity check finds."""
    return [line for line in column(db, "PRAGMA quick_check(5)") if line != "ok"]


def jobs_by_status(db: Transaction) -> dict[JobStatus, int]:
    counts = dict(db.execute("SELECT status, sum(n) FROM job_counts WHERE hook = '' GROUP BY 1"))
    return {status: counts.get(status, 0) for status in JobStatus}


def attempt_totals(db: Transaction) -> list[Total]:
    return select(db, Total, "SELECT * FROM attempt_totals")


def longest_waiting_since(db: Transaction) -> float | None:
    """Return when the job that has waited longest to start became ready."""
    since: float | None = scalar(
        db,
        f"""SELECT min(j.ready_at) FROM workflows w
        CROSS JOIN queues q ON q.workflow_id = w.id CROSS JOIN jobs j ON j.queue_id = q.id
        WHERE w.state = 'active' AND {STARTABLE}""",
    )
    return since


def active_workflows(db: Transaction) -> int:
    return int(scalar(db, "SELECT count(*) FROM workflows WHERE state = 'active'"))
