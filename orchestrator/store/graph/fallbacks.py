"""Moves a job between the agent that it names and that agent's fallbacks.

A job's queue says which agent it is at, so its gates, its request and its views all follow a move.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from orchestrator.store.db.rows import Transaction, listed, scalar
from orchestrator.store.graph.limits import queue_like

_QUEUES = "FROM jobs j CROSS JOIN queues q ON q.id = j.queue_id"


def send_to(db: Transaction, job_id: int, agent: str) -> None:
    """Have the job's next attempt go to this agent, with retries of its own."""
    sql = f"SELECT q.id, coalesce(q.fallback_from, q.agent) {_QUEUES} WHERE j.id = ?"
    queue_id, first = db.execute(sql, (job_id,)).fetchone()
    moved = queue_like(db, queue_id, agent=agent, fallback_from=None if agent == first else first)
    db.execute("UPDATE jobs SET queue_id = ?, own_retries_used = 0 WHERE id = ?", (moved, job_id))
    db.execute("UPDATE tasks SET agent = ? WHERE job_id = ?", (agent, job_id))


def send_back(db: Transaction, job_ids: Iterable[int]) -> None:
    """Return those of the jobs that are at a fallback to the agent that they name."""
    sql = f"""SELECT j.id, q.fallback_from {_QUEUES}
        WHERE j.id IN (SELECT value FROM json_each(?)) AND q.fallback_from IS NOT NULL"""
    for job_id, first in db.execute(sql, (listed(job_ids),)).fetchall():
        send_to(db, job_id, first)


@contextmanager
def kept(db: Transaction, workflow_id: int) -> Iterator[None]:
    """Keep jobs at their fallbacks through an edit, unless it gives them another agent."""
    sql = f"""SELECT j.id, q.fallback_from, q.agent {_QUEUES}
        WHERE j.workflow_id = ? AND q.fallback_from IS NOT NULL"""
    moved = db.execute(sql, (workflow_id,)).fetchall()
    yield
    for job_id, first, agent in moved:
        if scalar(db, f"SELECT q.agent {_QUEUES} WHERE j.id = ?", (job_id,)) == first:
            send_to(db, job_id, agent)
