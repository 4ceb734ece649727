"""Finds ready jobs and claims them. Each query reads an index, and none a whole workflow."""

from msgspec import Struct

from orchestrator.store.db.rows import Transaction, insert_many, listed, scalar, select
from orchestrator.store.graph.policy import Policy, read_policy
from protocol.status import JobStatus

Logs = tuple[str | None, str | None]


class Claimed(Struct, frozen=True):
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

    @property
    def policy(self) -> Policy:
        return read_policy(self.stored_policy)


def end_backoffs(db: Transaction, now: float) -> float | None:
    """Free the jobs whose wait is over, and return when the next one's is."""
    db.execute("UPDATE jobs SET not_before = NULL WHERE not_before <= ?", (now,))
    due: float | None = scalar(db, "SELECT min(not_before) FROM jobs WHERE not_before IS NOT NULL")
    return due


def claim_jobs(db: Transaction, job_ids: list[int]) -> dict[int, Claimed]:
    """A follower stays blocked until its barrier opens."""
    chosen = (listed(job_ids),)
    db.execute(
        f"""UPDATE jobs SET status = {JobStatus.PENDING}, note = NULL
        WHERE id IN (SELECT value FROM json_each(?)) AND status = {JobStatus.READY}""",
        chosen,
    )
    found = select(
        db,
        Claimed,
        """SELECT j.id AS job_id, j.workflow_id, j.queue_id, w.run_id, j.attempt_id, j.name, j.hook,
            j.command, j.timeout_secs, j.memory_limit, j.policy AS stored_policy,
            w.folder, w.output_dir, w.umask
        FROM jobs j CROSS JOIN workflows w ON w.id = j.workflow_id
        WHERE j.id IN (SELECT value FROM json_each(?))""",
        chosen,
    )
    return {job.job_id: job for job in found}


def add_attempts(
    db: Transaction,
    claims: list[tuple[Claimed, str, Logs]],
    runner_id: str | None,
    now: float,
) -> range:
    """Each job comes with its GPUs and its logs. Return the tickets."""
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


def note_turns(db: Transaction, last_tickets: dict[int, int]) -> None:
    turns = ((ticket, workflow_id) for workflow_id, ticket in last_tickets.items())
    db.executemany("UPDATE workflows SET last_turn = ? WHERE id = ?", turns)
