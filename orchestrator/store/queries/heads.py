"""Reads workflows and queues in the order in which they are served, a page at a time."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from orchestrator.store.db.rows import Transaction, listed, scalar
from orchestrator.store.queries import queues
from orchestrator.store.queries.queues import ACTIVE_HEADS, Queue

Turn = tuple[int, int]  # A workflow's last turn, and its id.
Place = tuple[int, int]  # A job's priority negated, and its id.

_FITTING = """queue_heads h CROSS JOIN queues q ON q.id = h.queue_id AND q.num_cpus <= :cpus
    AND q.memory <= :memory AND q.num_gpus BETWEEN :least_gpus AND :gpus"""
_HAS_HEADS = "EXISTS (SELECT 1 FROM queue_heads WHERE workflow_id = w.id)"


class Size(NamedTuple):
    """Bounds on what the jobs of a queue ask for."""

    cpus: float = math.inf
    memory: float = math.inf
    gpus: float = math.inf
    least_gpus: int = 0


def turns_after(
    db: Transaction, turn: Turn, size: Size, only: Iterable[int] | None, limit: int
) -> list[Turn]:
    """Return the next active workflows that have a job of this size to start."""
    among = "" if only is None else "AND id IN (SELECT value FROM json_each(:only))"
    sql = f"""SELECT last_turn, id FROM workflows w WHERE state = 'active' {among}
            AND (last_turn = :turn AND id > :id OR last_turn > :turn) AND last_turn >= :turn
            AND EXISTS (SELECT 1 FROM {_FITTING} WHERE h.workflow_id = w.id)
        ORDER BY last_turn, id LIMIT :limit"""
    given = {"turn": turn[0], "id": turn[1], "only": listed(only or ()), "limit": limit}
    return db.execute(sql, given | size._asdict()).fetchall()


def turns_of(db: Transaction, workflow_ids: Iterable[int], with_own_slots: bool) -> list[Turn]:
    """Return the turns of those of the workflows that have a job to start.

    `with_own_slots` adds every active workflow that has such a job and a `max_parallel`.
    """
    sql = f"""SELECT last_turn, id FROM workflows w WHERE {_HAS_HEADS} AND id IN (
            SELECT value FROM json_each(?) UNION ALL
            SELECT id FROM workflows INDEXED BY workflows_with_slots
            WHERE state = 'active' AND max_parallel IS NOT NULL AND ?
        )"""
    return db.execute(sql, (listed(workflow_ids), with_own_slots)).fetchall()


def queues_after(
    db: Transaction, workflow_id: int, place: Place, size: Size, limit: int
) -> list[tuple[Place, Queue]]:
    """Return the workflow's next queues of this size, each with the place of its first job."""
    sql = f"""SELECT h.rank, h.job_id, h.queue_id FROM {_FITTING}
        WHERE h.workflow_id = :id AND (h.rank, h.job_id) > (:rank, :job)
        ORDER BY h.rank, h.job_id LIMIT :limit"""
    given = {"id": workflow_id, "rank": place[0], "job": place[1], "limit": limit}
    rows = db.execute(sql, given | size._asdict()).fetchall()
    found = {one.id: one for one in queues.by_ids(db, (row[2] for row in rows))}
    return [((rank, job_id), found[queue_id]) for rank, job_id, queue_id in rows]


def without_cpu(db: Transaction) -> list[Queue]:
    """Return the queues with a job that may start even on a machine whose CPUs are all taken."""
    return queues.read(db, "SELECT queue_id FROM queue_heads WHERE NOT needs_cpu")


def with_services(db: Transaction) -> list[Queue]:
    """Return the queues with a job to start that passes an agent's or a service's circuit."""
    chosen = f"""SELECT q.id FROM {ACTIVE_HEADS} CROSS JOIN queues q ON q.id = h.queue_id
        WHERE coalesce(q.agent, q.circuit) IS NOT NULL"""
    return queues.read(db, chosen)


def any_waiting(db: Transaction) -> bool:
    """Return whether any queue has a job to start."""
    return bool(scalar(db, "SELECT 1 FROM queue_heads"))
