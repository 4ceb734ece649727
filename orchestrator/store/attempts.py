"""An attempt from its claim to its end, and the job's status along with it."""

from collections.abc import Iterable

from msgspec import Struct

from orchestrator.store.advancing import IS_CLAIMED, open_barriers
from orchestrator.store.policy import Policy, read_policy
from orchestrator.store.rows import Parameters, Transaction, scalar, select
from orchestrator.store.steering import CANCELED_BY_HAND
from protocol.messages import Outcome
from protocol.status import Cause, JobStatus

_TAIL = 4_000
# Not so for a follower whose turn has not come. It must not become ready, or seem to run.
_IS_UNDER_WAY = f"status IN ({JobStatus.PENDING}, {JobStatus.RUNNING})"


class OpenAttempt(Struct, frozen=True):
    ticket: int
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
    is_replaced: bool  # A retry was reserved while it ran.
    status: JobStatus
    parent_id: int | None
    priority: int
    attempt_id: int
    failures: int
    tries: int
    limits_met: int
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

    @property
    def is_follower(self) -> bool:
        """It was claimed while blocked, and still is."""
        return self.status is JobStatus.BLOCKED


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
            a.claimed_at, a.started_at, j.tries, j.limits_met, q.circuit, w.is_direct, q.agent,
            q.workspace, w.is_one_off, p.correlation_id,
            a.attempt_id != j.attempt_id AS is_replaced, j.status
        FROM attempts a INDEXED BY attempts_open CROSS JOIN jobs j ON j.id = a.job_id
        CROSS JOIN queues q ON q.id = j.queue_id CROSS JOIN workflows w ON w.id = j.workflow_id
        LEFT JOIN plans p ON p.workflow_id = w.id
        WHERE a.ended_at IS NULL AND {condition}""",
        parameters,
    )
    return {attempt.ticket: attempt for attempt in found}


def is_claimed(db: Transaction, job_id: int) -> bool:
    return bool(scalar(db, f"SELECT {IS_CLAIMED} FROM jobs WHERE id = ?", (job_id,)))


def note_starts(db: Transaction, times: Iterable[tuple[float, int]]) -> None:
    """Each with its ticket. `close` does this for an attempt that has ended."""
    db.executemany("UPDATE attempts SET started_at = ? WHERE id = ?", times)


def mark_running(db: Transaction, attempt: OpenAttempt) -> None:
    if attempt.is_follower:
        open_barriers(db)
    sql = f"UPDATE jobs SET status = {JobStatus.RUNNING} WHERE id = ? AND {_IS_UNDER_WAY}"
    db.execute(sql, (attempt.job_id,))


def hand_back(db: Transaction, attempts: Iterable[OpenAttempt]) -> None:
    """Undo claims whose commands never started."""
    for attempt in attempts:
        db.execute("DELETE FROM attempts WHERE id = ?", (attempt.ticket,))
        if _make_way(db, attempt):
            continue
        sql = "UPDATE jobs SET status = ?, note = ? WHERE id = ?"
        if attempt.stop is Cause.CANCELED:
            db.execute(sql, (JobStatus.CANCELED, CANCELED_BY_HAND, attempt.job_id))
            _release_parent(db, attempt)
        else:
            db.execute(f"{sql} AND {_IS_UNDER_WAY}", (JobStatus.READY, None, attempt.job_id))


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
        f"""UPDATE jobs SET status = iif(? AND NOT {_IS_UNDER_WAY}, status, ?),
            note = ?, not_before = ?, last_cause = ?,
            attempt_id = attempt_id + ?, failures = failures + ?, losses = losses + ?, tries = ?,
            limits_met = limits_met + ?
        WHERE id = ?""",
        (
            is_retry,
            verdict.status,
            verdict.note,
            verdict.not_before,
            outcome.cause,
            is_retry,
            verdict.spends_retry,
            outcome.cause is Cause.LOST,
            0 if verdict.spends_retry else attempt.tries + verdict.spends_try,
            outcome.met_usage_limit,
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
