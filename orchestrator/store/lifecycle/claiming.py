"""Claims ready jobs, and creates an attempt for each."""

from msgspec import Struct

from orchestrator.store.db.rows import Parameters, Transaction, insert_many, listed, scalar, select
from orchestrator.store.graph.policy import JobPolicy, read_policy
from orchestrator.store.lifecycle.transitions import JobEvent, move_jobs
from protocol.status import JobStatus, Reason, WorkKind

Logs = tuple[str | None, str | None]
_PREFIXES = ("ORCH", "TORC")
_IDENTITY = [
    f"{prefix}_{name}"
    for prefix in _PREFIXES
    for name in (
        *("WORKFLOW_ID", "RUN_ID", "JOB_ID", "JOB_NAME", "ATTEMPT_ID"),
        *("OUTPUT_DIR", "WORKFLOW_SUBMISSION_DIR"),
    )
]
_CHOSEN_AND_READY = f"id IN (SELECT value FROM json_each(?)) AND status = {JobStatus.READY}"


class Claimed(Struct, frozen=True):
    """A job that has been claimed, with everything that is needed to launch it."""

    job_id: int
    workflow_id: int
    queue_id: int
    run_id: int
    attempt_id: int
    name: str
    hook: str
    command: str
    timeout_secs: float | None
    memory_limit: int | None
    stored_policy: str
    folder: str
    output_dir: str
    umask: int | None
    kind: WorkKind = WorkKind.COMMAND
    process_limits: str | None = None
    created_at: float = 0  # That of its workflow.

    @property
    def policy(self) -> JobPolicy:
        return read_policy(self.stored_policy)

    def identity(self) -> dict[str, str]:
        """Return the variables that tell the job who it is, under both of their prefixes."""
        own = self.workflow_id, self.run_id, self.job_id, self.name, self.attempt_id
        values = (*map(str, own), self.output_dir, self.folder)
        found = dict(zip(_IDENTITY, values * len(_PREFIXES), strict=True))
        for name, value in (self.policy.variables or {}).items():
            found |= {f"{prefix}_{name}": value for prefix in _PREFIXES}
        return found


def end_backoffs(db: Transaction, now: float) -> float | None:
    """Release the jobs whose retry delay is over, and return when the next delay ends."""
    db.execute("UPDATE jobs SET not_before = NULL WHERE not_before <= ?", (now,))
    due: float | None = scalar(db, "SELECT min(not_before) FROM jobs WHERE not_before IS NOT NULL")
    return due


def claim_jobs(db: Transaction, job_ids: list[int]) -> dict[int, Claimed]:
    """Claim the jobs, and return them by id. A prefetched dependant stays blocked for now."""
    mark_claimed(db, _CHOSEN_AND_READY, (listed(job_ids),))
    return as_claimed(db, job_ids)


def as_claimed(db: Transaction, job_ids: list[int]) -> dict[int, Claimed]:
    """Return what `claim_jobs` would, without claiming anything."""
    found = select(
        db,
        Claimed,
        """SELECT j.id AS job_id, j.workflow_id, j.queue_id, w.run_id, j.attempt_id, j.name, j.hook,
            j.kind, j.command, j.timeout_secs, j.memory_limit, j.policy AS stored_policy,
            w.folder, w.output_dir, w.umask, w.process_limits, w.created_at
        FROM jobs j CROSS JOIN workflows w ON w.id = j.workflow_id
        WHERE j.id IN (SELECT value FROM json_each(?))""",
        (listed(job_ids),),
    )
    return {job.job_id: job for job in found}


def mark_claimed(db: Transaction, where: str, parameters: Parameters) -> None:
    """Make the ready jobs that `where` selects pending, and clear why they were waiting."""
    cleared = "reason = NULL, note = NULL"
    move_jobs(db, JobEvent.CLAIM, JobStatus.PENDING, where, parameters, also=cleared)


def fail_unstarted(db: Transaction, job_id: int, note: str) -> None:
    """Fail a job that cannot be started as it is stored. It gets no attempt."""
    why = f"reason = '{Reason.CANNOT_START}', note = ?, hold = NULL"
    given = (note.rstrip("."), job_id)
    move_jobs(db, JobEvent.FAIL_UNSTARTED, JobStatus.FAILED, "id = ?", given, also=why)
    parent = "id = (SELECT parent_id FROM jobs WHERE id = :id) AND held_by = :id"
    db.execute(f"UPDATE jobs SET held_by = NULL WHERE {parent}", {"id": job_id})


def add_attempts(
    db: Transaction,
    claims: list[tuple[Claimed, str, Logs]],
    runner_id: str | None,
    now: float,
) -> range:
    """Insert an attempt for each (job, GPUs, log paths), and return the attempts' row ids."""
    last = insert_many(
        db,
        """INSERT INTO attempts
            (job_id, run_id, attempt_id, gpus, stdout, stderr, runner_id, claimed_at) VALUES {}""",
        (
            (job.job_id, job.run_id, job.attempt_id, gpus, *logs, runner_id, now)
            for job, gpus, logs in claims
        ),
    )
    return range(last + 1 - len(claims), last + 1)


def note_turns(db: Transaction, last_attempt_row_ids: dict[int, int]) -> None:
    """Store each workflow's latest attempt row id, so that workflows take turns in a tie."""
    turns = (
        (attempt_row_id, workflow_id)
        for workflow_id, attempt_row_id in last_attempt_row_ids.items()
    )
    db.executemany("UPDATE workflows SET last_turn = ? WHERE id = ?", turns)
