"""Manages the database's disk space: checkpoints, writing on a full disk, and shrinking.

Before 3.51.3, SQLite can lose commits if one connection resets the write-ahead log just as another
begins a checkpoint (https://sqlite.org/wal.html#walresetbug). Only a writer resets the log. So
automatic checkpoints are off, and each checkpoint here runs while this process has the write lock.

On a full disk, space goes from the reserve straight into SQLite's files. It is not left free, where
the job that filled the disk would take it. After a checkpoint the log is reused from its start, so
the same space serves any number of small transactions.
"""

import math
import os
import shutil
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from enum import Enum, auto
from functools import cache
from pathlib import Path
from typing import TypeVar

from config.home import Home
from orchestrator.store.db.reserve import Reserve, size_of
from orchestrator.store.db.rows import scalar

T = TypeVar("T")

LOG_LIMIT = 1 << 20  # A longer log is checkpointed, and is then cut back to this size.
_ROOMY_LOG_LIMIT = 8 << 20  # The same on a disk with plenty of room, for fewer checkpoints.
_ROOMY = 1 << 30
_STEP = 256 << 10
_INDEX_STEP = 32 << 10  # The log's index, the -shm file, grows by this much at a time.
_KEPT_FOR_READS = 4 * _INDEX_STEP
_MOST_TRIES = 12
_REFILL_SECS = 1.0
_READER_SECS = 0.02
_PAGES_AT_ONCE = 128
_INCREMENTAL = 2
NO_INDEX_SPACE = "SQLITE_IOERR_SHMSIZE"
_NO_SPACE = ("SQLITE_FULL", "SQLITE_IOERR_WRITE", NO_INDEX_SPACE)  # A quota gives the second.


class Share(Enum):
    """How much of the reserve a transaction may use."""

    NONE = auto()  # It brings new work.
    HALF = auto()  # It records work that is under way.
    ALL = auto()  # It stops work, or frees space.


def is_out_of_space(error: BaseException) -> bool:
    return getattr(error, "sqlite_errorname", None) in _NO_SPACE


class Space:
    """Finds room for one connection's transactions. Use it only on that connection's thread."""

    def __init__(self, home: Home, connect: Callable[[], sqlite3.Connection]) -> None:
        self._home = home
        self._log = f"{home.database.resolve()}-wal"
        self._reserve = Reserve(home)
        self._connect = connect
        self._checkpointer: sqlite3.Connection | None = None
        self._refill_at = 0.0
        self.log_limit = LOG_LIMIT

    def open(self, set_up: Callable[[], None]) -> None:
        """Set a connection up. Even a reader needs space then, for the log's index."""
        with suppress(OSError):
            if shutil.disk_usage(self._home.path).free > _ROOMY:
                self.log_limit = _ROOMY_LOG_LIMIT
        for tries in range(_MOST_TRIES):
            try:
                set_up()
                return self._reserve.refill() if tries else None
            except sqlite3.Error as error:
                if not is_out_of_space(error):
                    raise
                is_index = error.sqlite_errorname == NO_INDEX_SPACE
                # Another process may take some of what is freed. Any other write is a migration's.
                amount = _INDEX_STEP << tries if is_index else self._reserve.size
                if not self._reserve.release(amount, 0):
                    raise
        return set_up()

    def write(self, db: sqlite3.Connection, transaction: Callable[[], T], share: Share) -> T:
        """Run a write transaction. If it runs out of space, make room and run it again."""
        if size_of(self._log) > self.log_limit:
            with _write_lock(db):
                self._checkpoint()
            self._refill_at = 0  # The commit will cut the log back, which frees space.
        changes = db.total_changes
        result = self._with_retries(db, transaction, share)
        if share is Share.ALL and db.total_changes != changes and _is_full(self._home):
            with suppress(sqlite3.Error):  # The supervisor needs room to carry the request out.
                self._make_room(db, _STEP, share)
        if time.monotonic() >= self._refill_at:
            self._refill_at = time.monotonic() + _REFILL_SECS
            self._reserve.refill()
        return result

    def shrink(self, db: sqlite3.Connection, may_rebuild: bool) -> bool:
        """Give some unused pages back to the file system. Return whether there are more to give.

        A database that was created without incremental vacuum has to be rebuilt once. That blocks
        other writers, so it is done only with `may_rebuild`, and if a quarter of it is unused.
        """
        if not (unused := scalar(db, "PRAGMA freelist_count")):
            return False
        if scalar(db, "PRAGMA auto_vacuum") == _INCREMENTAL:
            script = f"PRAGMA incremental_vacuum({_PAGES_AT_ONCE})"
        elif may_rebuild and 4 * unused >= scalar(db, "PRAGMA page_count"):
            script = "PRAGMA auto_vacuum = INCREMENTAL; VACUUM"
        else:
            return False
        self.write(db, lambda: db.executescript(script), Share.ALL)
        if 0 < scalar(db, "PRAGMA freelist_count") < unused:
            return True
        for _ in range(_MOST_TRIES):  # A reader can put off either step.
            with _write_lock(db):
                self._checkpoint()  # This is what shortens the database's file.
            self.write(db, lambda: _rewrite_header(db), Share.ALL)  # And this shortens the log.
            if size_of(self._home.database) <= _size(db) and size_of(self._log) <= self.log_limit:
                break
            time.sleep(_READER_SECS)
        self._reserve.refill()
        return False

    def close(self) -> None:
        if self._checkpointer:
            self._checkpointer.close()

    def _with_retries(
        self, db: sqlite3.Connection, transaction: Callable[[], T], share: Share
    ) -> T:
        for tries in range(_MOST_TRIES):
            try:
                return transaction()
            except sqlite3.Error as error:
                if not is_out_of_space(error):
                    raise
                db.rollback()
                before = self._reserve.size
                if error.sqlite_errorname == NO_INDEX_SPACE:
                    self._reserve.release(_INDEX_STEP << tries, self._kept_from(share))
                else:  # At first it may be enough to reuse the log.
                    more = size_of(self._log) + (_STEP << (tries - 1)) if tries else _STEP
                    self._make_room(db, more, share)
                if tries and self._reserve.size == before:
                    raise
        return transaction()

    def _make_room(self, db: sqlite3.Connection, log_size: int, share: Share) -> None:
        """Empty the log into the database, and extend the log's file to `log_size`."""
        keep = self._kept_from(share)
        with _write_lock(db):
            if scalar(db, "PRAGMA journal_mode") != "wal":
                self._reserve.release(max(log_size, _STEP), keep)
                return
            if not self._checkpoint():
                with suppress(OSError):
                    database = self._home.database
                    self._reserve.extend(
                        _never_closed(database, database.stat().st_ino), _size(db), keep
                    )
                self._checkpoint()
            # SQLite keeps no lock on the log, so closing it drops none, and it ignores the zeros.
            with suppress(OSError), open(self._log, "r+b") as log:
                self._reserve.extend(log.fileno(), log_size, keep)

    def _kept_from(self, share: Share) -> int:
        kept = {
            Share.NONE: math.inf,
            Share.HALF: self._reserve.full_size // 2,
            Share.ALL: _KEPT_FOR_READS,
        }
        return int(min(kept[share], self._reserve.size))

    def _checkpoint(self) -> bool:
        """Copy the log into the database, and return False if there is no space for that.

        The caller holds the write lock. A connection cannot checkpoint inside its own transaction,
        so a second one does it.
        """
        self._checkpointer = self._checkpointer or self._connect()
        try:
            self._checkpointer.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
        except sqlite3.Error as error:
            if not is_out_of_space(error):
                raise
            return False
        return True


@contextmanager
def keeping_space(home: Home) -> Iterator[None]:
    """Close a process's connections inside this block, so that their space is not lost.

    The last connection to close deletes the log, unless it is read-only. So on a full disk, a
    read-only connection closes last. Whatever is free after that goes to the reserve.
    """
    with ExitStack() as stack:
        if _is_full(home):
            with suppress(sqlite3.Error):
                last = sqlite3.connect(f"{home.database.as_uri()}?mode=ro", uri=True, timeout=0)
                scalar(stack.enter_context(closing(last)), "PRAGMA user_version")
        yield
    Reserve(home).refill()


@cache
def _never_closed(database: Path, inode: int) -> int:
    """Open the database's file for good. Closing it would drop SQLite's locks in this process."""
    return os.open(database, os.O_RDWR)


def _size(db: sqlite3.Connection) -> int:
    return int(scalar(db, "PRAGMA page_count") * scalar(db, "PRAGMA page_size"))


def _is_full(home: Home) -> bool:
    try:
        return shutil.disk_usage(home.path).free < _STEP
    except OSError:
        return False


@contextmanager
def _write_lock(db: sqlite3.Connection) -> Iterator[None]:
    db.execute("BEGIN IMMEDIATE")
    try:
        yield
    finally:
        db.rollback()


def _rewrite_header(db: sqlite3.Connection) -> None:
    """Commit the smallest possible transaction, which changes nothing."""
    db.execute(f"PRAGMA application_id = {scalar(db, 'PRAGMA application_id')}")
