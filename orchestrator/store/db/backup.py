"""Writes a consistent copy of the database."""

import sqlite3
from contextlib import closing
from pathlib import Path

from orchestrator.store.db.rows import Transaction


def copy(db: Transaction, path: Path) -> None:
    """Copy the database to `path`.

    The copy refers to no live process, and treats its open attempts as interrupted by a reboot.
    """
    db.execute("VACUUM INTO ?", (str(path),))
    with closing(sqlite3.connect(path)) as other:
        other.executescript(
            """DELETE FROM daemons;
            DELETE FROM attendants;
            UPDATE lease SET holder = NULL, drainer = NULL, expires_at = 0;
            UPDATE attempts SET saw_reboot = 1 WHERE ended_at IS NULL;"""
        )
