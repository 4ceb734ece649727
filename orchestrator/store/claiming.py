"""Finds ready jobs and claims them. Each query reads an index, and none a whole workflow."""

import json
import os
from collections.abc import Iterable, Iterator
from functools import lru_cache

from msgspec import Struct

from config.environment import for_others
from orchestrator.store.advancing import has_unfinished
from orchestrator.store.policy import Policy, read_policy
from orchestrator.store.rows import Transaction, insert_many, listed, scalar, select
from protocol.status import Hook, JobStatus

Logs = tuple[str | None, str | None]

_STARTABLE = f"status = {JobStatus.READY} AND not_before IS NULL AND held_by IS NULL"


class Queue(Struct, frozen=True):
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


class Candidate(Struct, frozen=True):
    job_id: int
    priority: int
    attempt_id: int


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


def queues(db: Transaction, in_use: Iterable[int]) -> list[Queue]:
    """The queues that have a job to start, and those that are named."""
    return select(
        db,
        Queue,
        f"""SELECT q.*, w.is_direct, w.is_one_off, w.on_slurm, w.gpus, w.max_parallel,
            w.last_turn, w.state = 'active'
            AND (q.is_for_actions OR NOT {has_unfinished(Hook.ACTION)}) AS may_start
        FROM queues q CROSS JOIN workflows w ON w.id = q.workflow_id
        WHERE q.id IN (
            SELECT value FROM json_each(?)
            UNION ALL
            SELECT q.id FROM workflows w CROSS JOIN queues q ON q.workflow_id = w.id
            WHERE w.state = 'active'
                AND EXISTS (SELECT 1 FROM jobs WHERE queue_id = q.id AND {_STARTABLE})
        )""",
        (listed(in_use),),
    )


def queue(db: Transaction, queue_id: int) -> Queue:
    return next(one for one in queues(db, [queue_id]) if one.id == queue_id)


def candidates(
    db: Transaction, queue_id: int, least_tried: bool = False, within: float | None = None
) -> Iterator[Candidate]:
    """The queue's ready jobs, best first, read only as far as they are asked for."""
    order = "AND is_gated ORDER BY attempt_id," if least_tried else "ORDER BY"
    sql = f"""SELECT id, priority, attempt_id FROM jobs WHERE queue_id = ? AND {_STARTABLE}
        AND coalesce(timeout_secs, 0) <= coalesce(?, 9e999)
        {order} priority DESC, id LIMIT ? OFFSET ?"""
    offset, page = 0, 8
    while True:
        rows = db.execute(sql, (queue_id, within, page, offset)).fetchall()
        yield from (Candidate(*row) for row in rows)
        if len(rows) < page:
            return
        offset, page = offset + page, page * 8


def followers(db: Transaction, queue: Queue, job_id: int) -> Iterator[int]:
    """A chain of jobs in this queue, each the only one that the end of the one before sets free.

    There is none if an action or a job of higher priority might have to come in between.
    """
    sql = """SELECT 1 FROM actions
        WHERE workflow_id = ? AND NOT is_spent AND barrier_id IS NOT NULL"""
    if scalar(db, sql, (queue.workflow_id,)):
        return
    sql = f"""SELECT j.id, j.policy, j.losses, j.queue_id = :queue AND j.priority = :top
            AND NOT b.failed AND j.held_by IS NULL AND j.not_before IS NULL
            AND NOT EXISTS (SELECT 1 FROM attempts WHERE job_id = j.id AND ended_at IS NULL)
        FROM barrier_members m CROSS JOIN barriers b ON b.id = m.barrier_id
        CROSS JOIN jobs j ON j.barrier_id = b.id
        WHERE m.job_id = :job AND b.unfinished = 1 AND j.status = {JobStatus.BLOCKED} LIMIT 2"""
    given = {"queue": queue.id, "top": top_blocked_priority(db, queue.workflow_id)}
    while len(freed := db.execute(sql, given | {"job": job_id}).fetchall()) == 1:
        job_id, policy, losses, may_follow = freed[0]
        # If a reboot could fail it out of turn, what depends on it could start out of turn.
        if not may_follow or losses >= read_policy(policy).max_lost_attempts:
            return
        yield job_id


def top_blocked_priority(db: Transaction, workflow_id: int) -> int | None:
    sql = f"SELECT max(priority) FROM jobs WHERE workflow_id = ? AND status = {JobStatus.BLOCKED}"
    priority: int | None = scalar(db, sql, (workflow_id,))
    return priority


def claim(db: Transaction, job_ids: list[int]) -> dict[int, Claimed]:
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


def shares_gpus(db: Transaction, workflow_id: int) -> bool:
    sql = """SELECT 1 FROM queues q JOIN workflows w ON w.id = q.workflow_id
        WHERE w.id = ? AND w.max_parallel IS NULL AND q.num_gpus > 0"""
    return bool(scalar(db, sql, (workflow_id,)))


def environment(db: Transaction, workflow_id: int) -> str:
    """As JSON, with this process's own values for what was not stored."""
    sql = "SELECT variables, inherits FROM environments WHERE workflow_id = ?"
    return _filled(*db.execute(sql, (workflow_id,)).fetchone())


@lru_cache(maxsize=64)
def _filled(stored: str, inherits: bool) -> str:
    variables = (for_others() if inherits else {}) | json.loads(stored)
    own = {k: os.environ.get(k) if value is None else value for k, value in variables.items()}
    return json.dumps({name: value for name, value in own.items() if value is not None})
