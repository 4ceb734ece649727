"""Stores the stall that each workflow is in, so that it is notified only once."""

from msgspec import Struct

from orchestrator.store.db.rows import Transaction, select


class Stall(Struct, frozen=True):
    """A time in which a workflow cannot go on."""

    workflow_id: int
    reason: str
    completed: int  # How many of its jobs had completed when it stalled.
    moving_since: float | None = None  # Since when it has not looked stalled.


def current(db: Transaction) -> dict[int, Stall]:
    """Return the stalls that are not over, by workflow id."""
    return {one.workflow_id: one for one in select(db, Stall, "SELECT * FROM stalls")}


def begin(db: Transaction, stall: Stall) -> None:
    """Store a stall, unless its workflow has one already or is no longer active."""
    db.execute(
        """INSERT OR IGNORE INTO stalls (workflow_id, reason, completed)
        SELECT id, ?, ? FROM workflows WHERE id = ? AND state = 'active'""",
        (stall.reason, stall.completed, stall.workflow_id),
    )


def set_moving_since(db: Transaction, workflow_id: int, since: float | None) -> None:
    db.execute("UPDATE stalls SET moving_since = ? WHERE workflow_id = ?", (since, workflow_id))


def end(db: Transaction, stall: Stall) -> None:
    """Delete the stall, but not a later one that another process has stored meanwhile."""
    sql = "DELETE FROM stalls WHERE workflow_id = ? AND completed = ?"
    db.execute(sql, (stall.workflow_id, stall.completed))


def take_new(db: Transaction) -> list[Stall]:
    """Return the stalls that have not been notified, and mark them as notified."""
    if found := select(db, Stall, "SELECT * FROM stalls WHERE NOT is_notified"):
        db.execute("UPDATE stalls SET is_notified = 1")
    return found
