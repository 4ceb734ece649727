"""Applies the numbered migrations that a database has not had yet."""

import fcntl
import sqlite3
from pathlib import Path

from config.home import Home
from config.mounts import shared_file_system
from orchestrator import __version__
from orchestrator.store.db import damage
from orchestrator.store.db.older_processes import OlderOrchRunning, older_processes
from orchestrator.store.db.rows import scalar
from protocol.errors import InvalidInput, StoreUnavailable

MIGRATIONS = sorted((Path(__file__).parents[1] / "migrations").glob("*.sql"))
SCHEMA = Path(__file__).parents[1] / "schema.sql"
FORMAT = len(MIGRATIONS)
_APPLICATION_ID = int.from_bytes(b"orch")


class DatabaseUpgraded(StoreUnavailable):
    """A newer orch has migrated the database since this process opened it."""


def check_not_newer(db: sqlite3.Connection, home: Home) -> None:
    """Raise DatabaseUpgraded if the database's format is newer than this version knows."""
    if (found := scalar(db, "PRAGMA user_version")) > FORMAT:
        raise DatabaseUpgraded(
            f"{home.database}: a newer orch has upgraded it to format {found}, and orch "
            f"{__version__} reads up to {FORMAT}. Go on with the newer one; no job is disturbed."
        )


def bring_up_to_date(db: sqlite3.Connection, home: Home) -> None:
    """Apply the missing migrations, all in one transaction, unless an older orch is running."""
    # WAL needs shared memory, which a network file system cannot give.
    mode = "delete" if shared_file_system(home.database) else "wal"
    if _version(db, home) == FORMAT and scalar(db, "PRAGMA journal_mode") == mode:
        return damage.note_created(home)
    # SQLite does not wait for its lock when it changes the journal mode, so take turns here.
    with open(home.path / "database.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        version = _version(db, home)
        if version < FORMAT and (running := older_processes(db, version)):
            raise OlderOrchRunning(home, running)
        if not version:
            damage.check_is_new(home)
            if not scalar(db, "PRAGMA page_count"):  # There is nothing for a journal to restore.
                db.execute("PRAGMA journal_mode = memory")
            # A round touches some twenty pages, and writes each of them whole.
            db.execute("PRAGMA page_size = 1024")
            db.execute("PRAGMA auto_vacuum = INCREMENTAL")  # So that pruning can shrink the file.
        db.execute(f"PRAGMA journal_mode = {mode}")
        # A new database is made from the schema, which is many times quicker than migrating.
        paths = MIGRATIONS[version:] if version else [SCHEMA]
        scripts = "\n".join(path.read_text(encoding="utf-8") for path in paths)
        with db:
            db.executescript(
                f"""BEGIN IMMEDIATE;
                {scripts}
                PRAGMA application_id = {_APPLICATION_ID};
                PRAGMA user_version = {FORMAT};"""
            )
        damage.note_created(home)


def _version(db: sqlite3.Connection, home: Home) -> int:
    version, application, tables = db.execute(
        """SELECT user_version, application_id, (SELECT count(*) FROM sqlite_master)
        FROM pragma_user_version, pragma_application_id"""
    ).fetchone()
    if version > FORMAT:
        raise InvalidInput(
            f"{home.database}: written by a newer version of orch (format {version}; this one "
            f"reads up to {FORMAT}). Upgrade orch, or name another folder with --home."
        )
    if tables and application != _APPLICATION_ID:
        raise InvalidInput(
            f"{home.database}: another program's database. Name another folder with --home."
        )
    return int(version)
