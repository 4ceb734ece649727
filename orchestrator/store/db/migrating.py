"""Applies the numbered migrations that a database has not had yet."""

import fcntl
import sqlite3
from pathlib import Path

from config.home import Home
from config.mounts import shared_file_system
from orchestrator.store.db.rows import scalar
from protocol.errors import InvalidInput

MIGRATIONS = sorted((Path(__file__).parents[1] / "migrations").glob("*.sql"))
_APPLICATION_ID = int.from_bytes(b"orch")


def bring_up_to_date(db: sqlite3.Connection, home: Home) -> None:
    # WAL needs shared memory, which a network file system cannot give.
    mode = "delete" if shared_file_system(home.path) else "wal"
    if _version(db, home) == len(MIGRATIONS) and scalar(db, "PRAGMA journal_mode") == mode:
        return
    # SQLite does not wait for its lock when it changes the journal mode, so take turns here.
    with open(home.path / "migration.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        version = _version(db, home)
        if not version:  # A round touches some twenty pages, and writes each of them whole.
            db.execute("PRAGMA page_size = 1024")
        db.execute(f"PRAGMA journal_mode = {mode}")
        scripts = "\n".join(path.read_text(encoding="utf-8") for path in MIGRATIONS[version:])
        db.executescript(
            f"""BEGIN IMMEDIATE;
            {scripts}
            PRAGMA application_id = {_APPLICATION_ID};
            PRAGMA user_version = {len(MIGRATIONS)};
            COMMIT;"""
        )


def _version(db: sqlite3.Connection, home: Home) -> int:
    version, application, tables = db.execute(
        """SELECT user_version, application_id, (SELECT count(*) FROM sqlite_master)
        FROM pragma_user_version, pragma_application_id"""
    ).fetchone()
    if version > len(MIGRATIONS):
        raise InvalidInput(
            f"{home.database}: written by a newer version of orch (format {version}; this one "
            f"reads up to {len(MIGRATIONS)}). Upgrade orch, or name another folder with --home."
        )
    if tables and application != _APPLICATION_ID:
        raise InvalidInput(
            f"{home.database}: another program's database. Name another folder with --home."
        )
    return int(version)
