"""Opens the database, and runs transactions on it for Trio tasks.

A transaction is a plain function. It runs whole on a connection's thread, and then wakes its task.
Reads have a connection of their own, so that they go on while a write waits for the lock.
"""

import sqlite3
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future
from contextlib import ExitStack, asynccontextmanager, closing, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar

import trio

from config.claim import Claim
from config.home import Home
from config.mounts import shared_file_system
from orchestrator.store.db import authors, backup, damage, doorbell, migrating
from orchestrator.store.db.aiosqlite_adapter import ThreadedConnection
from orchestrator.store.db.rows import Transaction, scalar
from orchestrator.store.db.space import NO_INDEX_SPACE, Share, Space, keeping_space
from protocol.errors import InvalidInput, StoreUnavailable
from protocol.status import JobStatus

P = ParamSpec("P")
T = TypeVar("T")

_BUSY_SECONDS = 60
_REMEDIES = {
    "SQLITE_BUSY": f"another process has kept it busy for {_BUSY_SECONDS} seconds. "
    "Resume or end any orch that is suspended, and try again.",
    "SQLITE_FULL": "the disk is full. Free some space, or see `orch prune`.",
    "SQLITE_IOERR": "it cannot be read or written. Check the disk and its free space.",
    "SQLITE_CANTOPEN": "it cannot be opened. Check the folder and its permissions.",
    "SQLITE_READONLY": "it is read-only. Check the permissions and the mount.",
    "SQLITE_NOTADB": f"it is not a database. Name another home folder with --home. "
    f"{damage.HOW_TO_RESTORE}",
    "SQLITE_CORRUPT": f"it is damaged. {damage.HOW_TO_RESTORE}",
}


class Store:
    """The database of one home folder. A transaction that has begun cannot be canceled."""

    def __init__(self, home: Home, claim: Claim | None = None, is_visitor: bool = False) -> None:
        self.home = home
        self._claim = claim
        # The other host that has a shared home folder, in which case this process only reads.
        self.other_host = (claim.owner or "another host") if claim and is_visitor else None
        opener = partial(_connect_read_only if is_visitor else connect, home)
        self._writer = ThreadedConnection(opener)
        self._reader = ThreadedConnection(opener)
        self._space = Space(home, partial(connect, home))
        self._lull = trio.Event()

    async def read(
        self, function: Callable[Concatenate[Transaction, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Call the function on one consistent view of the database."""

        def read(db: Transaction) -> T:
            return self._transact(db, "BEGIN", lambda db: function(db, *args, **kwargs))

        return await self._run(self._reader, read)

    async def write(
        self, function: Callable[Concatenate[Transaction, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Call the function with the write lock. All of its changes are committed, or none.

        On a full disk it may use half of the reserve, and the function may be called again.
        """
        return await self._write(lambda db: function(db, *args, **kwargs), Share.HALF)

    async def request(
        self, function: Callable[Concatenate[Transaction, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Write, and then wake the supervisor to act on it. This uses none of the reserve."""
        return await self._write(lambda db: function(db, *args, **kwargs), Share.NONE, wakes=True)

    async def urgent_request(
        self, function: Callable[Concatenate[Transaction, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Make a request that stops work or frees space, and so may use all of the reserve."""
        return await self._write(lambda db: function(db, *args, **kwargs), Share.ALL, wakes=True)

    async def dry_run(
        self, function: Callable[Concatenate[Transaction, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Call the function as `write` would, and undo all that it did."""

        def undone(db: Transaction) -> T:
            result = function(db, *args, **kwargs)
            db.rollback()
            return result

        return await self._write(undone, Share.NONE)

    async def shrink(self, may_rebuild: bool) -> None:
        """Give the database's unused pages back to the file system, a few in each transaction."""
        self._check_claim()
        while await self._run(self._writer, partial(self._space.shrink, may_rebuild=may_rebuild)):
            pass

    async def copy_to(self, path: Path) -> None:
        """Write a consistent copy. Other processes go on writing meanwhile."""
        await self._outcome(self._writer.submit(partial(backup.copy, path=path)))

    def announce_lull(self) -> None:
        """Wake the tasks that wait on `next_lull`, because no job is running here any more."""
        self._lull.set()
        self._lull = trio.Event()

    @property
    def next_lull(self) -> trio.Event:
        """Return an event that is set when this process's supervisor next runs out of jobs.

        A task that polls for a workflow's end waits on this, and so sees that end at once.
        """
        return self._lull

    @property
    def write_lock(self) -> tuple[str, int]:
        """Return the file and the byte that SQLite locks while it writes in WAL mode."""
        return f"{self.home.database}-shm", 120

    async def _write(
        self, function: Callable[[Transaction], T], share: Share, wakes: bool = False
    ) -> T:
        if name := authors.author.get():
            function = partial(authors.signing, name, function)

        def write(db: Transaction) -> T:
            self._check_claim()
            changes = db.total_changes
            transaction = partial(self._transact, db, "BEGIN IMMEDIATE", function)
            result = self._space.write(db, transaction, share)
            if wakes:  # From this thread, since waking the calling task takes a while.
                doorbell.ring(self.home.doorbell)
            if db.total_changes != changes:
                doorbell.ring(self.home.news_bell)
            return result

        return await self._run(self._writer, write)

    def _check_claim(self) -> None:
        if self._claim and (self.other_host or not self._claim.is_ours):
            raise self._claim.refusal()

    def _set_up_visitor(self, db: Transaction) -> None:
        _set_up_reader(db, self.home)
        if scalar(db, "PRAGMA user_version") < migrating.FORMAT:
            self._check_claim()

    def _transact(self, db: Transaction, begin: str, function: Callable[[Transaction], T]) -> T:
        db.execute(begin)
        with db:
            migrating.check_not_newer(db, self.home)
            return function(db)

    async def _run(self, connection: ThreadedConnection, function: Callable[[Transaction], T]) -> T:
        await trio.lowlevel.checkpoint_if_cancelled()
        return await self._outcome(connection.submit(function))

    def _set_up_writer(self, db: Transaction) -> None:
        def attempt() -> None:
            db.execute("PRAGMA wal_autocheckpoint = 0")  # `Space` runs the checkpoints.
            db.execute(f"PRAGMA journal_size_limit = {self._space.log_limit}")
            set_up(db, self.home)

        self._space.open(attempt)

    async def _outcome(self, future: Future[T]) -> T:
        done, token = trio.Event(), trio.lowlevel.current_trio_token()

        def wake(_: object) -> None:
            with suppress(trio.RunFinishedError):
                token.run_sync_soon(done.set)

        future.add_done_callback(wake)
        with trio.CancelScope(shield=True):  # The caller must learn whether it was committed.
            await done.wait()
        try:
            return future.result()
        except sqlite3.Error as error:
            name = getattr(error, "sqlite_errorname", "")
            kind = "SQLITE_FULL" if name == NO_INDEX_SPACE else "_".join(name.split("_")[:2])
            if kind not in _REMEDIES:
                raise
            raise StoreUnavailable(f"{self.home.database}: {_REMEDIES[kind]}") from None


@asynccontextmanager
@trio.lowlevel.enable_ki_protection  # An unclosed connection would keep the process alive.
async def open_store(
    home: Home, meanwhile: Callable[[], object] | None = None
) -> AsyncIterator[Store]:
    """Open the home folder's database, creating or migrating it if need be.

    `meanwhile` is a function to call on this thread while SQLite does that on its own.
    Raises OlderOrchRunning if it needs a migration while an older orch is using it.
    """
    prepare_home(home)
    with ExitStack() as stack:
        claim, is_visitor = _claim(home, stack)
        store, opened = Store(home, claim, is_visitor), []
        set_up_first = store._set_up_visitor if is_visitor else store._set_up_writer

        def set_up_second(db: Transaction) -> None:
            first.result()  # The reader must not look at a database that is being migrated.
            _set_up_reader(db, home)

        is_writer = False
        try:
            for connection in (store._writer, store._reader):
                await store._outcome(connection.begin_opening())
                opened.append(connection)
            first = store._writer.submit(set_up_first)
            second = store._reader.submit(set_up_second)
            if meanwhile:
                meanwhile()
            await store._outcome(second)
            is_writer = not is_visitor
            yield store
        finally:
            with keeping_space(home) if is_writer else nullcontext():
                if opened and not is_visitor:
                    await store._outcome(store._writer.submit(lambda _: store._space.close()))
                for connection in reversed(opened):
                    await store._outcome(connection.begin_closing())


def prepare_home(home: Home) -> None:
    """Create the home folder if need be, and check that it is fit for use."""
    damage.check_file(home)
    home.prepare()


def _claim(home: Home, stack: ExitStack) -> tuple[Claim | None, bool]:
    """Claim a shared home folder for this host. Return the claim, and whether another has it."""
    if not (kind := shared_file_system(home.path)):
        return None, False
    claim = Claim(home.path, kind)
    try:
        return claim, not stack.enter_context(claim.held(partial(_has_local_jobs, home)))
    except OSError as error:
        raise InvalidInput(
            f"{home.path}: cannot use it as the home folder: {error.strerror}. "
            "Name another with --home or ORCH_HOME."
        ) from None


def _has_local_jobs(home: Home) -> bool:
    """Return whether an attempt may be running on the host that has the home folder."""
    sql = "SELECT 1 FROM attempts WHERE ended_at IS NULL AND runner_id IS NULL"
    with suppress(sqlite3.Error), closing(_connect_read_only(home)) as db:
        return bool(scalar(db, "PRAGMA user_version") and scalar(db, sql))
    return True


def _connect_read_only(home: Home) -> sqlite3.Connection:
    """Open a connection that cannot write, not even to undo what seems to be a crash."""
    uri = f"{home.database.as_uri()}?mode=ro"
    return sqlite3.connect(uri, uri=True, timeout=_BUSY_SECONDS, isolation_level=None)


def connect(home: Home) -> sqlite3.Connection:
    return sqlite3.connect(
        home.database, timeout=_BUSY_SECONDS, isolation_level=None, cached_statements=512
    )


def set_up(db: sqlite3.Connection, home: Home) -> None:
    """Make a new connection ready for writing, and bring the database up to date."""
    _configure(db, home)
    migrating.bring_up_to_date(db, home)
    db.execute("PRAGMA foreign_keys = ON")


def _set_up_reader(db: sqlite3.Connection, home: Home) -> None:
    _configure(db, home)
    db.execute("PRAGMA query_only = ON")


def _configure(db: sqlite3.Connection, home: Home) -> None:
    # Without WAL, a commit is the deletion of the journal, and only EXTRA syncs that.
    db.execute(f"PRAGMA synchronous = {'EXTRA' if shared_file_system(home.database) else 'FULL'}")
    db.execute("PRAGMA temp_store = MEMORY")
    db.create_function("label", 1, lambda number: JobStatus(number).label, deterministic=True)
    db.create_function("unicode_lower", 1, str.lower, deterministic=True)
