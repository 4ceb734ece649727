"""Writes a consistent copy of the database."""

import errno
import os
import sqlite3
from contextlib import closing
from pathlib import Path

from config.syncing import sync
from orchestrator.store.db.rows import Transaction
from orchestrator.store.db.space import is_out_of_space


def copy(db: Transaction, path: Path) -> None:
    """Copy the database to `path`.

    The copy refers to no live process, and treats its open attempts as interrupted by a reboot.
    Raises OSError if there is no space for it.
    """
    try:
        _write(db, path)
    except sqlite3.Error as error:
        if is_out_of_space(error):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from None
        raise
    sync(path)  # VACUUM INTO does not sync what it writes in every version of SQLite.


def _write(db: Transaction, path: Path) -> None:
    db.execute("VACUUM INTO ?", (str(path),))
    with closing(sqlite3.connect(path)) as other:
        other.executescript(
            """DELETE FROM daemons;
            DELETE FROM attendants;
            UPDATE lease SET holder = NULL, drainer = NULL, expires_at = 0;
            UPDATE attempts SET saw_reboot = 1 WHERE ended_at IS NULL;"""
        )
