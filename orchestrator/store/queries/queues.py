"""Finds the jobs that are ready. Every query uses an index, and never scans a whole workflow."""

import json
from collections.abc import Iterable, Iterator

from msgspec import Struct, structs

from orchestrator.store.db.conditions import has_unfinished
from orchestrator.store.db.rows import Parameters, Transaction, listed, scalar, select
from orchestrator.store.graph.policy import read_policy
from protocol.status import Hook, JobStatus

STARTABLE = (
    f"status = {JobStatus.READY} AND not_before IS NULL AND held_by IS NULL AND hold IS NULL"
)
ACTIVE_HEADS = "workflows w CROSS JOIN queue_heads h ON h.workflow_id = w.id AND w.state = 'active'"


class Queue(Struct, frozen=True):
    """A group of one workflow's jobs that all ask for the same resources and services."""

    id: int
    workflow_id: int
    num_cpus: int
    memory: int
    num_gpus: int
    num_nodes: int
    is_for_actions: bool
    agent: str | None
    circuit: str | None
    workspace: str | None
    is_direct: bool
    is_one_off: bool
    on_slurm: bool
    max_parallel: int | None
    gpus: str
    last_turn: int
    may_start: bool  # Its workflow is active, and does not wait for an action.
    group_id: int | None = None  # The job whose copies these are, if it limits how many run.
    group_limit: int | None = None
    fallback_from: str | None = None  # The agent or profile that its jobs name, at a fallback.
    checks: str | None = None  # The circuit whose health check its job is.
    created_at: float = 0  # That of its workflow.
    is_for_prompts: bool = False  # Its circuit is the profile that runs its jobs.
    scheduler: str | None = None  # The one that its jobs name in their file.
    labels: str | None = None  # A sorted list, as JSON.

    @property
    def needed_labels(self) -> list[str]:
        """Return the labels that a runner must have to run its jobs."""
        return json.loads(self.labels) if self.labels else []

    @property
    def family(self) -> int:
        """Return a number shared by the queues that differ only in memory, within this process.

        A worker that runs a job of one of them may be given prefetched jobs of the others.
        """
        return hash(structs.replace(self, id=0, memory=0, last_turn=0, may_start=True))

    @property
    def service(self) -> str | None:
        """Return the agent or the profile that does its jobs' work."""
        return self.circuit if self.is_for_prompts else self.agent


class Candidate(Struct, frozen=True):
    """A ready job that may be chosen to start."""

    job_id: int
    priority: int
    attempt_id: int


def list_queues(db: Transaction, in_use: Iterable[int]) -> list[Queue]:
    """Return the queues that have a job to start, and those whose ids are in `in_use`."""
    chosen = f"SELECT value FROM json_each(?) UNION ALL SELECT h.queue_id FROM {ACTIVE_HEADS}"
    return read(db, chosen, (listed(in_use),))


def by_ids(db: Transaction, queue_ids: Iterable[int]) -> list[Queue]:
    wanted = list(queue_ids)
    return read(db, "SELECT value FROM json_each(?)", (listed(wanted),)) if wanted else []


def read(db: Transaction, chosen: str, parameters: Parameters = ()) -> list[Queue]:
    """Return the queues whose ids the query `chosen` selects."""
    return select(
        db,
        Queue,
        f"""SELECT q.*, w.is_direct, w.is_one_off, w.on_slurm, w.gpus, w.max_parallel,
            w.last_turn, w.created_at, w.state = 'active'
            AND (q.is_for_actions OR NOT {has_unfinished(Hook.ACTION)}) AS may_start
        FROM queues q CROSS JOIN workflows w ON w.id = q.workflow_id WHERE q.id IN ({chosen})""",
        parameters,
    )


def get(db: Transaction, queue_id: int) -> Queue:
    return by_ids(db, [queue_id])[0]


def candidates(
    db: Transaction, queue_id: int, least_tried: bool = False, within: float | None = None
) -> Iterator[Candidate]:
    """Yield the queue's ready jobs, highest priority first, reading them lazily.

    `least_tried` sorts by attempt number first. `within` skips jobs whose timeout is longer.
    """
    order = "AND is_gated ORDER BY attempt_id," if least_tried else "ORDER BY"
    sql = f"""SELECT id, priority, attempt_id FROM jobs WHERE queue_id = ? AND {STARTABLE}
        AND coalesce(timeout_secs, 0) <= coalesce(?, 9e999)
        {order} priority DESC, id LIMIT ? OFFSET ?"""
    offset, page = 0, 8
    while True:
        rows = db.execute(sql, (queue_id, within, page, offset)).fetchall()
        yield from (Candidate(*row) for row in rows)
        if len(rows) < page:
            return
        offset, page = offset + page, page * 8


def chain_after(db: Transaction, queue: Queue, job_id: int) -> Iterator[int]:
    """Yield a chain of jobs in this queue, each the only one that the previous job unblocks.

    Yield nothing if an action or a job of higher priority might have to run in between.
    """
    sql = """SELECT 1 FROM actions
        WHERE workflow_id = ? AND NOT is_spent AND barrier_id IS NOT NULL"""
    if scalar(db, sql, (queue.workflow_id,)):
        return
    sql = f"""SELECT j.id, j.policy, j.lost_attempts, j.queue_id = :queue
            AND j.priority = :top AND NOT b.failed AND NOT b.skipped AND j.hold IS NULL
            AND j.held_by IS NULL AND j.not_before IS NULL
            AND NOT EXISTS (SELECT 1 FROM attempts WHERE job_id = j.id AND ended_at IS NULL)
        FROM barrier_members m CROSS JOIN barriers b ON b.id = m.barrier_id
        CROSS JOIN jobs j ON j.barrier_id = b.id
        WHERE m.job_id = :job AND b.unfinished = 1 AND j.status = {JobStatus.BLOCKED} LIMIT 2"""
    given = {"queue": queue.id, "top": top_blocked_priority(db, queue.workflow_id)}
    while len(freed := db.execute(sql, given | {"job": job_id}).fetchall()) == 1:
        job_id, policy, lost_attempts, may_follow = freed[0]
        # With no lost attempts left, a reboot could fail this job while it is still blocked.
        # Its dependants could then start too early.
        if not may_follow or lost_attempts >= read_policy(policy).max_lost_attempts:
            return
        if read_policy(policy).sources:  # Its command cannot be filled in ahead.
            return
        yield job_id


def top_blocked_priority(db: Transaction, workflow_id: int) -> int | None:
    """Return the highest priority among the workflow's blocked jobs, if it has any."""
    sql = f"SELECT max(priority) FROM jobs WHERE workflow_id = ? AND status = {JobStatus.BLOCKED}"
    priority: int | None = scalar(db, sql, (workflow_id,))
    return priority


def files_of(db: Transaction, job_ids: Iterable[int], is_output: bool) -> dict[int, list[str]]:
    """Return the stored paths of the files that each of these jobs is to write, or to read."""
    found: dict[int, list[str]] = {}
    sql = """SELECT job_id, path FROM job_files CROSS JOIN files f ON f.id = file_id
        WHERE job_id IN (SELECT value FROM json_each(?)) AND is_output = ?"""
    for job_id, path in db.execute(sql, (listed(job_ids), is_output)):
        found.setdefault(job_id, []).append(path)
    return found


def shares_gpus(db: Transaction, workflow_id: int) -> bool:
    """Return whether the workflow's jobs ask for GPUs and are packed by their resources."""
    sql = """SELECT 1 FROM queues q JOIN workflows w ON w.id = q.workflow_id
        WHERE w.id = ? AND w.max_parallel IS NULL AND q.num_gpus > 0"""
    return bool(scalar(db, sql, (workflow_id,)))
