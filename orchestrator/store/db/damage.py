"""Tells a database that was emptied or deleted from a new one, which SQLite cannot do."""

from contextlib import suppress
from pathlib import Path

from config.home import Home
from orchestrator.store.db.reserve import size_of
from protocol.errors import StoreUnavailable

HOW_TO_RESTORE = (
    "To restore a backup, stop orch, move the home folder aside, and copy the backup into a new "
    "one as orch.db. To start afresh, only move the folder aside."
)
_SMALLEST_PAGE = 512


def note_created(home: Home) -> None:
    """Record, outside the database, that this home folder has one."""
    marker, older = _markers(home)
    if not marker.exists():
        with suppress(OSError):
            marker.touch(0o600)
            older.unlink(missing_ok=True)


def check_file(home: Home) -> None:
    """Raise StoreUnavailable if the database once existed, and its file is now gone or empty.

    Call this before SQLite opens it, because SQLite deletes the log of an empty database.
    """
    if _was_created(home) and size_of(home.database) < _SMALLEST_PAGE:
        raise _lost(home)


def check_is_new(home: Home) -> None:
    """Raise StoreUnavailable if a database that has no tables is not this folder's first."""
    if _was_created(home):
        raise _lost(home)


def _lost(home: Home) -> StoreUnavailable:
    state = "empty" if home.database.exists() else "missing"
    return StoreUnavailable(
        f"{home.database}: it is {state}, though this home folder had a database. {HOW_TO_RESTORE}"
    )


def _was_created(home: Home) -> bool:
    return any(marker.exists() for marker in _markers(home))


def _markers(home: Home) -> tuple[Path, Path]:
    """Return the marker, and the file that orch 0.1.0 left when it created a database."""
    return Path(f"{home.database}-created"), home.path / "migration.lock"
