"""Reads the data for charts."""

from collections import defaultdict

from msgspec import Struct

from orchestrator.store.db.rows import Transaction, column, select
from protocol.charts import Span
from protocol.status import Cause


class Node(Struct, frozen=True, gc=False):
    """A job in the dependency graph."""

    id: int
    name: str
    sweep: str | None
    status: int
    barrier_id: int | None
    reason: str | None = None
    allow_failure: bool = False
    copy_of: int | None = None  # The job whose `for_each` made it.


def ended_attempts(db: Transaction, start: float, width: float) -> dict[int, tuple[int, int]]:
    """Count the (succeeded, failed) attempts in each bucket of `width` seconds from `start`."""
    rows = db.execute(
        f"""SELECT CAST((ended_at - :start) / :width AS INTEGER), sum(cause IS NULL),
            total(cause NOT IN ('{Cause.CANCELED}', '{Cause.INTERRUPTED}'))
        FROM attempts WHERE ended_at >= :start GROUP BY 1""",
        {"start": start, "width": width},
    )
    return {number: (succeeded, int(failed)) for number, succeeded, failed in rows}


def nodes(db: Transaction, workflow_id: int) -> tuple[list[Node], dict[int, list[int]]]:
    """Return a workflow's jobs, and the job ids in each of its barriers."""
    members = defaultdict(list)
    for barrier_id, job_id in db.execute(
        """SELECT b.id, m.job_id FROM barriers b JOIN barrier_members m ON m.barrier_id = b.id
        WHERE b.workflow_id = ?""",
        (workflow_id,),
    ):
        members[barrier_id].append(job_id)
    sql = """SELECT id, name, sweep, status, barrier_id, reason, allow_failure,
            iif(item IS NULL, NULL, added_by)
        FROM jobs WHERE workflow_id = ? AND hook = '' ORDER BY id"""
    return [Node(*row) for row in db.execute(sql, (workflow_id,))], members


def spans(db: Transaction, workflow_id: int, limit: int) -> list[Span]:
    """Return up to `limit` attempts, oldest first, preferring running and then recent ones."""
    found = select(
        db,
        Span,
        """SELECT a.job_id, j.name, a.attempt_id, a.started_at, a.ended_at, a.cause,
            a.runner_id AS runner
        FROM jobs j CROSS JOIN attempts a ON a.job_id = j.id
        WHERE j.workflow_id = ? AND a.started_at IS NOT NULL
        ORDER BY a.ended_at IS NULL DESC, a.started_at DESC LIMIT ?""",
        (workflow_id, limit),
    )
    return sorted(found, key=lambda span: span.started_at)


def awaiting_verdicts(db: Transaction, limit: int) -> list[int]:
    """Return the ids of the workflows that have a `pending_failed` job, newest first."""
    sql = """SELECT DISTINCT workflow_id FROM jobs INDEXED BY runs_by_status
        WHERE run_status = 'pending_failed' ORDER BY 1 DESC LIMIT ?"""
    return column(db, sql, (limit,))
