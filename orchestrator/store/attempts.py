"""An attempt from its claim to its end, and the job's status along with it."""

from collections.abc import Iterable

from msgspec import Struct

from orchestrator.store.policy import Policy, read_policy
from orchestrator.store.rows import Parameters, Transaction, select
from orchestrator.store.steering import CANCELED_BY_HAND
from protocol.messages import Outcome
from protocol.status import Cause, JobStatus

_TAIL = 4_000


class OpenAttempt(Struct, frozen=True):
    ticket: int
    job_id: int
    name: str
    workflow_id: int
    queue_id: int
    agent: str | None
    circuit: str | None
    is_direct: bool
    correlation_id: str | None
    is_replaced: bool  # A retry was reserved while it ran.
    parent_id: int | None
    priority: int
    attempt_id: int
    failures: int
    tries: int
    losses: int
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

    @property
    def policy(self) -> Policy:
        return read_policy(self.stored_policy)


class Verdict(Struct, frozen=True):
    """What becomes of a job after an attempt. `READY` is a retry."""

    status: JobStatus
    note: str | None = None
    spends_retry: bool = False
    not_before: float | None = None
    spends_try: bool = False  # It is an agent's own retry, and not a handler's.


class Closed(Struct, frozen=True):
    attempt: OpenAttempt
    outcome: Outcome
    verdict: Verdict


def open_attempts(db: Transaction) -> dict[int, OpenAttempt]:
    return _open(db, "1", ())


def held_by(db: Transaction, runner_id: str | None) -> dict[int, OpenAttempt]:
    """None is the supervisor's own machine."""
    return _open(db, "a.runner_id IS ?", (runner_id,))


def elsewhere(db: Transaction, runner_id: str | None) -> tuple[dict[int, int], list[OpenAttempt]]:
    """What other hosts hold: how many of each workflow, and those that pass a gate."""
    sql = """SELECT j.workflow_id, count(*) FROM attempts a INDEXED BY attempts_open
        CROSS JOIN jobs j ON j.id = a.job_id
        WHERE a.ended_at IS NULL AND a.runner_id IS NOT ? GROUP BY 1"""
    counts = dict(db.execute(sql, (runner_id,)))
    gated = _open(db, "a.runner_id IS NOT ? AND j.is_gated", (runner_id,)) if counts else {}
    return counts, list(gated.values())


def _open(db: Transaction, condition: str, parameters: Parameters) -> dict[int, OpenAttempt]:
    found = select(
        db,
        OpenAttempt,
        f"""SELECT a.id AS ticket, a.job_id, j.name, j.workflow_id, j.queue_id, j.parent_id,
            j.priority, a.attempt_id, j.failures, j.losses, j.timeout_secs, j.memory_limit,
            j.policy AS stored_policy, a.gpus, a.runner_id, a.stop, a.stop_at_once, a.saw_reboot,
            a.claimed_at, a.started_at, j.tries, q.circuit, w.is_direct, q.agent,
            p.correlation_id, a.attempt_id != j.attempt_id AS is_replaced
        FROM attempts a INDEXED BY attempts_open CROSS JOIN jobs j ON j.id = a.job_id
        CROSS JOIN queues q ON q.id = j.queue_id CROSS JOIN workflows w ON w.id = j.workflow_id
        LEFT JOIN plans p ON p.workflow_id = w.id
        WHERE a.ended_at IS NULL AND {condition}""",
        parameters,
    )
    return {attempt.ticket: attempt for attempt in found}


def mark_started(db: Transaction, attempt: OpenAttempt, time: float) -> None:
    db.execute("UPDATE attempts SET started_at = ? WHERE id = ?", (time, attempt.ticket))
    db.execute(f"UPDATE jobs SET status = {JobStatus.RUNNING} WHERE id = ?", (attempt.job_id,))


def hand_back(db: Transaction, attempts: Iterable[OpenAttempt]) -> None:
    """Undo claims whose commands never started."""
    for attempt in attempts:
        db.execute("DELETE FROM attempts WHERE id = ?", (attempt.ticket,))
        if _make_way(db, attempt):
            continue
        is_canceled = attempt.stop is Cause.CANCELED
        change = (JobStatus.CANCELED, CANCELED_BY_HAND) if is_canceled else (JobStatus.READY, None)
        db.execute("UPDATE jobs SET status = ?, note = ? WHERE id = ?", (*change, attempt.job_id))
        if is_canceled:
            _release_parent(db, attempt)


def close(db: Transaction, attempt: OpenAttempt, outcome: Outcome, verdict: Verdict) -> None:
    db.execute(
        """UPDATE attempts SET started_at = ?, ended_at = ?, exit_code = ?, cause = ?, error = ?,
            cpu_secs = ?, peak_memory = ?, stderr_tail = ?
        WHERE id = ?""",
        (
            outcome.started_at,
            outcome.ended_at,
            outcome.exit_code,
            outcome.cause,
            outcome.error,
            outcome.cpu_secs,
            outcome.peak_memory,
            outcome.stderr_tail[-_TAIL:] if attempt.runner_id and outcome.cause else None,
            attempt.ticket,
        ),
    )
    if _make_way(db, attempt):
        return
    is_retry = verdict.status is JobStatus.READY
    db.execute(
        """UPDATE jobs SET status = ?, note = ?, not_before = ?,
            attempt_id = attempt_id + ?, failures = failures + ?, losses = losses + ?, tries = ?
        WHERE id = ?""",
        (
            verdict.status,
            verdict.note,
            verdict.not_before,
            is_retry,
            verdict.spends_retry,
            outcome.cause is Cause.LOST,
            0 if verdict.spends_retry else attempt.tries + verdict.spends_try,
            attempt.job_id,
        ),
    )
    if not is_retry:
        _release_parent(db, attempt)


def hold(db: Transaction, job_id: int, until_job_id: int) -> None:
    db.execute("UPDATE jobs SET held_by = ? WHERE id = ?", (until_job_id, job_id))


def _make_way(db: Transaction, attempt: OpenAttempt) -> bool:
    """If the attempt has been replaced, let its job go on, with no say in its status."""
    if attempt.is_replaced:
        db.execute("UPDATE jobs SET held_by = NULL WHERE id = ?", (attempt.job_id,))
    return attempt.is_replaced


def _release_parent(db: Transaction, attempt: OpenAttempt) -> None:
    if attempt.parent_id is not None:
        db.execute(
            "UPDATE jobs SET held_by = NULL WHERE id = ? AND held_by = ?",
            (attempt.parent_id, attempt.job_id),
        )
