"""Reads what runners hold: where their open attempts write, and whether an allocation is busy."""

from orchestrator.store.db.rows import Transaction, scalar


def output_folders(db: Transaction) -> list[tuple[str, str]]:
    """Return each pair of a runner's id and the output folder of one of its open attempts."""
    sql = """SELECT DISTINCT a.runner_id, w.output_dir FROM attempts a INDEXED BY attempts_open
        CROSS JOIN jobs j ON j.id = a.job_id CROSS JOIN workflows w ON w.id = j.workflow_id
        WHERE a.ended_at IS NULL AND a.runner_id IS NOT NULL"""
    return db.execute(sql).fetchall()


def allocations_of(db: Transaction, runner_ids: set[str]) -> dict[str, str | None]:
    """Return the allocation's tag for each of these runners that has ever connected."""
    sql = "SELECT id, allocation FROM runners WHERE id = ?"
    return dict(row for one in runner_ids for row in db.execute(sql, (one,)))


def is_busy(db: Transaction, allocation: str) -> bool:
    """Return whether a connected runner of the allocation with this tag has an open attempt."""
    sql = """SELECT 1 FROM attempts a INDEXED BY attempts_open
        CROSS JOIN runners r ON r.id = a.runner_id
        WHERE a.ended_at IS NULL AND r.allocation = ? AND r.state = 'connected' LIMIT 1"""
    return bool(scalar(db, sql, (allocation,)))
