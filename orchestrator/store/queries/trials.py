"""Reads recent attempts with their hosts, as evidence of whether a host works."""

from msgspec import Struct

from orchestrator.store.db.rows import Transaction, scalar, select
from orchestrator.store.queries.queues import STARTABLE
from protocol.status import FAILURES, Cause, Hold, JobStatus, WorkKind

_MOST_READ = 1_000
_IS_HELD = f"hold = '{Hold.HOST}' AND status = {JobStatus.READY}"
_LAST_OF_HELD = (
    f"SELECT (SELECT max(id) FROM attempts WHERE job_id = jobs.id) FROM jobs WHERE {_IS_HELD}"
)
# Jobs are of one family if they are copies from one sweep or for_each, or else share a queue.
_FAMILY = "coalesce('s' || j.sweep, iif(j.item IS NULL, 'q' || j.queue_id, 'f' || j.added_by))"


class Tried(Struct, frozen=True):
    """An attempt, with where it ran and which jobs are like its own."""

    attempt_row_id: int
    job_id: int
    workflow_id: int
    queue_id: int
    family: str
    host: str | None  # None on the supervisor's own machine.
    claimed_at: float
    started_at: float | None
    ended_at: float | None
    cause: Cause | None
    is_given_back: bool
    is_held: bool  # Its failure waits for a decision on its host.
    has_failed: bool  # Its job has, for good.
    # It is a command or a function on one node. Others have circuits of their own.
    tests_host: bool


def held(db: Transaction) -> dict[int, int]:
    """Return the workflow id of each attempt whose failure is held, by the attempt's row id."""
    sql = f"""SELECT (SELECT max(id) FROM attempts WHERE job_id = jobs.id), workflow_id
        FROM jobs WHERE {_IS_HELD}"""
    return dict(db.execute(sql))


def recent(db: Transaction, workflow_id: int) -> list[Tried]:
    """Return the workflow's open, held and latest attempts in this run, in the order claimed."""
    return select(
        db,
        Tried,
        f"""SELECT a.id AS attempt_row_id, a.job_id, j.workflow_id, j.queue_id, {_FAMILY} AS family,
            json_extract(r.offer, '$.host') AS host, a.claimed_at, a.started_at, a.ended_at,
            a.cause, a.is_given_back, a.id IN ({_LAST_OF_HELD}) AS is_held,
            j.status {FAILURES} AS has_failed,
            j.kind IN ('{WorkKind.COMMAND}', '{WorkKind.PYTHON}') AND q.num_nodes = 1 AS tests_host
        FROM attempts a CROSS JOIN jobs j ON j.id = a.job_id
        CROSS JOIN workflows w ON w.id = j.workflow_id CROSS JOIN queues q ON q.id = j.queue_id
        LEFT JOIN runners r ON r.id = a.runner_id
        WHERE w.id = ? AND a.run_id = w.run_id AND j.hook = '' AND a.id IN (
            SELECT * FROM (SELECT id FROM attempts ORDER BY id DESC LIMIT {_MOST_READ})
            UNION ALL SELECT id FROM attempts INDEXED BY attempts_open WHERE ended_at IS NULL
            UNION ALL {_LAST_OF_HELD}
        ) ORDER BY a.id""",
        (workflow_id,),
    )


def count_waiting(db: Transaction, like: Tried, most: int) -> int:
    """Count the jobs of this one's family that could start now, up to `most`."""
    sql = f"""SELECT count(*) FROM (
        SELECT 1 FROM jobs j WHERE queue_id = ? AND {STARTABLE} AND {_FAMILY} = ? LIMIT ?
    )"""
    return int(scalar(db, sql, (like.queue_id, like.family, most)))


def given_back(db: Transaction, job_id: int) -> dict[str, int]:
    """Count the job's attempts that were given back, by host."""
    sql = """SELECT coalesce(json_extract(r.offer, '$.host'), a.runner_id), count(*)
        FROM attempts a LEFT JOIN runners r ON r.id = a.runner_id
        WHERE a.job_id = ? AND a.is_given_back GROUP BY 1"""
    return dict(db.execute(sql, (job_id,)))
