"""Marks a workflow that `orch run` spreads over an allocation that the user made."""

from orchestrator.store.db.rows import Transaction, scalar

_PROFILE = ""  # No profile has this name, so it tells such a workflow from a submitted one.


def mark(db: Transaction, workflow_id: int, is_spread: bool) -> None:
    """Keep the workflow's jobs to its own runners, or let them run anywhere again."""
    sql = "UPDATE workflows SET on_slurm = ?, slurm_profile = ? WHERE id = ?"
    db.execute(sql, (is_spread, _PROFILE if is_spread else None, workflow_id))


def is_marked(db: Transaction, workflow_id: int) -> bool:
    """Return whether the workflow is spread, and has not been submitted to Slurm since."""
    sql = """SELECT 1 FROM workflows w WHERE id = ? AND on_slurm AND slurm_profile = ?
        AND NOT EXISTS (SELECT 1 FROM allocations WHERE workflow_id = w.id)"""
    return bool(scalar(db, sql, (workflow_id, _PROFILE)))
