"""Reads and changes the memory, CPUs and time that a job may use, and a workflow's slots."""

from orchestrator.store.db.rows import Transaction, column, dictionaries, insert, scalar
from protocol.recovery import Limits


def queue_like(db: Transaction, queue_id: int, **changes: object) -> int:
    """Return the id of a queue like this one but with `changes`, creating it if needed."""
    shape = next(dictionaries(db, "SELECT * FROM queues WHERE id = ?", (queue_id,))) | changes
    del shape["id"]
    sql = f"SELECT id FROM queues WHERE {' AND '.join(f'{name} IS :{name}' for name in shape)}"
    return int(scalar(db, sql, shape) or insert(db, "queues", **shape))


def limits_of(db: Transaction, job_id: int) -> Limits:
    sql = """SELECT nullif(q.memory, 0), j.timeout_secs, q.num_cpus
        FROM jobs j JOIN queues q ON q.id = j.queue_id WHERE j.id = ?"""
    return Limits(*db.execute(sql, (job_id,)).fetchone())


def set_limits(db: Transaction, job_id: int, new: Limits) -> None:
    """Change the limits of this job only, even if others share its resource requirements."""
    queue_id = scalar(db, "SELECT queue_id FROM jobs WHERE id = ?", (job_id,))
    shape = {k: v for k, v in (("memory", new.memory), ("num_cpus", new.num_cpus)) if v}
    db.execute(
        """UPDATE jobs SET queue_id = :queue, timeout_secs = coalesce(:runtime, timeout_secs),
            memory_limit = CASE WHEN (
                SELECT json_extract(spec, '$.execution_config.limit_resources') = 0
                FROM workflows WHERE id = workflow_id
            ) THEN NULL ELSE coalesce(:memory, memory_limit) END
        WHERE id = :id""",
        {
            "queue": queue_like(db, queue_id, **shape) if shape else queue_id,
            "runtime": new.runtime,
            "memory": new.memory,
            "id": job_id,
        },
    )


def set_slots(db: Transaction, workflow_id: int, slots: int | None) -> None:
    """Set how many of the workflow's jobs run at once. None means as many as fit."""
    db.execute("UPDATE workflows SET max_parallel = ? WHERE id = ?", (slots, workflow_id))


def attendants(db: Transaction, workflow_id: int) -> list[str]:
    """Return the processes that have waited for the workflow, and so may have lent it slots."""
    return column(db, "SELECT process FROM attendants WHERE workflow_id = ?", (workflow_id,))
