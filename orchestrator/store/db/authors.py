"""Records who made each change, on the events that the change caused.

An interface sets `author` for the task that serves a request. The store then signs whatever that
task's transactions add to the event log, so no operation has to pass a name along.
"""

import sqlite3
from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

from orchestrator.store.db.rows import Transaction, as_json, column, insert, listed, scalar

T = TypeVar("T")

# Such as "user:ada" or "token:ci". It is None for what orch does by itself.
author: ContextVar[str | None] = ContextVar("author", default=None)

_STOPPING = """SELECT id FROM attempts INDEXED BY attempts_open
    WHERE ended_at IS NULL AND stop IS NOT NULL"""


def signing(name: str, function: Callable[[Transaction], T], db: sqlite3.Connection) -> T:
    """Call the function, and put the name on its events and on the attempts that it stops."""
    latest = scalar(db, "SELECT max(id) FROM events") or 0
    stopping = column(db, _STOPPING)
    result = function(db)
    if db.in_transaction:  # A dry run has rolled back.
        db.execute("UPDATE events SET author = ? WHERE id > ? AND author IS NULL", (name, latest))
        db.execute(
            f"""UPDATE attempts SET stopped_by = ? WHERE id IN ({_STOPPING})
            AND id NOT IN (SELECT value FROM json_each(?))""",
            (name, listed(stopping)),
        )
    return result


def is_a_job() -> bool:
    """Return whether the current request comes from a job."""
    return (author.get() or "").startswith("job")


def note_change(db: Transaction, action: str) -> None:
    """Log a change that alters no status, and so would otherwise leave no event to sign."""
    insert(db, "events", type="change_made", details=as_json({"action": action}))


def who_stopped(db: Transaction, attempt_row_id: int) -> str | None:
    """Return who asked this attempt to stop, if anyone did."""
    name: str | None = scalar(db, "SELECT stopped_by FROM attempts WHERE id = ?", (attempt_row_id,))
    return name


def sign_latest(db: Transaction, job_id: int, name: str | None) -> None:
    """Put the name on a job's latest event. A running job ends some time after it is asked to."""
    if name:
        db.execute(
            """UPDATE events SET author = ? WHERE id = (SELECT id FROM events
                WHERE job_id = ? AND type != 'task_updated' ORDER BY id DESC LIMIT 1)""",
            (name, job_id),
        )
