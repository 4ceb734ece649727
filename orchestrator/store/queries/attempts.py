"""Reads the attempts that have been claimed and have not ended."""

import msgspec

from orchestrator.store.db.conditions import IS_CLAIMED
from orchestrator.store.db.rows import Parameters, Transaction, scalar
from orchestrator.store.graph.policy import JobPolicy, read_policy
from protocol.messages import Outcome
from protocol.records import Renamable
from protocol.status import Cause, JobStatus, WorkKind


class OpenAttempt(Renamable, frozen=True, array_like=True):
    """An attempt that has been claimed and has not ended, with the details of its job."""

    attempt_row_id: int
    job_id: int
    name: str
    workflow_id: int
    queue_id: int
    agent: str | None
    circuit: str | None
    workspace: str | None
    is_direct: bool
    is_one_off: bool
    correlation_id: str | None
    is_replaced: bool  # Its job was reset while it ran.
    status: JobStatus
    parent_id: int | None
    priority: int
    attempt_id: int
    handler_retries_used: int
    own_retries_used: int
    usage_limit_hits: int
    lost_attempts: int
    timeout_secs: float | None
    memory_limit: int | None
    stored_policy: str
    gpus: str
    runner_id: str | None
    stop: Cause | None
    stop_at_once: bool
    saw_reboot: bool
    claimed_at: float
    started_at: float | None
    kind: WorkKind = WorkKind.COMMAND
    group_id: int | None = None
    fallback_from: str | None = None  # The agent or profile that its job names, at a fallback.
    checks: str | None = None  # The circuit whose health check it is.

    @property
    def policy(self) -> JobPolicy:
        return read_policy(self.stored_policy)

    @property
    def is_prefetched_dependant(self) -> bool:
        """Return whether the job was claimed while blocked, and is still blocked."""
        return self.status is JobStatus.BLOCKED


_FIELDS = ", ".join(OpenAttempt.__struct_fields__)  # Rows in this order convert with no dict.


def open_attempts(db: Transaction) -> dict[int, OpenAttempt]:
    """Return the open attempts of all hosts, by row id."""
    return _open(db, "1", ())


def held_by(db: Transaction, runner_id: str | None) -> dict[int, OpenAttempt]:
    """Return a runner's open attempts by row id. None means the supervisor's own machine."""
    return _open(db, "a.runner_id IS ?", (runner_id,))


def elsewhere(db: Transaction, runner_id: str | None) -> tuple[dict[int, int], list[OpenAttempt]]:
    """Return other hosts' open attempts: a count per workflow, and those that are gated.

    A gated job is one that uses an agent, a circuit or an exclusive workspace.
    """
    sql = """SELECT j.workflow_id, count(*) FROM attempts a INDEXED BY attempts_open
        CROSS JOIN jobs j ON j.id = a.job_id
        WHERE a.ended_at IS NULL AND a.runner_id IS NOT ? GROUP BY 1"""
    counts = dict(db.execute(sql, (runner_id,)))
    gated = _open(db, "a.runner_id IS NOT ? AND j.is_gated", (runner_id,)) if counts else {}
    return counts, list(gated.values())


def ended(db: Transaction, attempt_row_id: int) -> tuple[OpenAttempt, Outcome]:
    """Return an attempt that has ended, with what was stored of its outcome."""
    attempt = _read(db, "attempts a", "a.id = ?", (attempt_row_id,))[attempt_row_id]
    sql = """SELECT started_at, ended_at, exit_code, cause, error, coalesce(stderr_tail, '')
        FROM attempts WHERE id = ?"""
    began, end, code, cause, error, tail = db.execute(sql, (attempt_row_id,)).fetchone()
    cause = cause and Cause(cause)
    return attempt, Outcome(attempt_row_id, began, end, code, cause, error, stderr_tail=tail)


def _open(db: Transaction, condition: str, parameters: Parameters) -> dict[int, OpenAttempt]:
    source = "attempts a INDEXED BY attempts_open"
    return _read(db, source, f"a.ended_at IS NULL AND {condition}", parameters)


def _read(
    db: Transaction, source: str, condition: str, parameters: Parameters
) -> dict[int, OpenAttempt]:
    rows = db.execute(
        f"""SELECT {_FIELDS} FROM (
            SELECT a.id AS attempt_row_id, a.job_id, a.attempt_id, a.gpus, a.runner_id, a.stop,
                a.stop_at_once, a.saw_reboot, a.claimed_at, a.started_at,
                a.attempt_id != j.attempt_id AS is_replaced,
                j.name, j.kind, j.status, j.workflow_id, j.queue_id, j.parent_id, j.priority,
                j.timeout_secs, j.memory_limit, j.policy AS stored_policy, j.handler_retries_used,
                j.own_retries_used, j.lost_attempts, j.usage_limit_hits,
                q.agent, q.circuit, q.workspace, q.group_id, q.fallback_from, q.checks,
                w.is_direct, w.is_one_off, p.correlation_id
            FROM {source} CROSS JOIN jobs j ON j.id = a.job_id
            CROSS JOIN queues q ON q.id = j.queue_id CROSS JOIN workflows w ON w.id = j.workflow_id
            LEFT JOIN plans p ON p.workflow_id = w.id
            WHERE {condition}
        )""",
        parameters,
    ).fetchall()
    found = msgspec.convert(rows, list[OpenAttempt], strict=False) if rows else []
    return {attempt.attempt_row_id: attempt for attempt in found}


def is_claimed(db: Transaction, job_id: int) -> bool:
    """Return whether the job has an open attempt that no reset has replaced."""
    return bool(scalar(db, f"SELECT {IS_CLAIMED} FROM jobs WHERE id = ?", (job_id,)))
