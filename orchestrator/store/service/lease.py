"""Stores the lease, which is the right to dispatch jobs, and who waits for each workflow."""

from msgspec import Struct

from orchestrator.store.db.rows import Transaction, column, select
from orchestrator.worker import processes


class LeaseLost(Exception):
    """Another supervisor has taken over. Nothing was written."""


class Lease(Struct, frozen=True):
    """The right to dispatch jobs. Its epoch rises each time that a supervisor takes it."""

    epoch: int
    holder: str | None
    expires_at: float
    is_service: bool
    settings_file: str | None
    slots: int | None
    drainer: str | None
    is_stopped: bool
    fault: str | None = None  # Why its holder last failed to start a process.

    def is_held(self, now: float) -> bool:
        """Return whether the lease is unexpired and its holder is alive."""
        return self.holder is not None and now < self.expires_at and processes.is_alive(self.holder)

    def is_service_at(self, now: float) -> bool:
        """Return whether a long-running supervisor holds the lease."""
        return self.is_service and self.is_held(now)

    def is_free_for(self, service: bool, now: float) -> bool:
        """Return whether the lease may be taken. A service may take it from a CLI command."""
        return not (self.is_service_at(now) if service else self.is_held(now))

    def is_draining(self) -> bool:
        """Return whether a live process has asked that no new jobs start."""
        return self.drainer is not None and processes.is_alive(self.drainer)


def current(db: Transaction) -> Lease:
    return select(db, Lease, "SELECT * FROM lease")[0]


def take(
    db: Transaction,
    holder: str,
    now: float,
    seconds: float,
    is_service: bool = False,
    settings_file: str | None = None,
) -> int | None:
    """Take the lease and return its new epoch, or return None if it is not free."""
    lease = current(db)
    if not lease.is_free_for(is_service, now):
        return None
    if lease.holder and not processes.is_from_this_boot(lease.holder):
        # A reboot may have cut the spools short, so an attempt with no record may have started.
        db.execute(
            "UPDATE attempts SET saw_reboot = 1 WHERE ended_at IS NULL AND runner_id IS NULL"
        )
    db.execute(
        """UPDATE lease
        SET epoch = epoch + 1, holder = ?, expires_at = ?, is_service = ?, settings_file = ?,
            fault = NULL""",
        (holder, now + seconds, is_service, settings_file),
    )
    return lease.epoch + 1


def renew(db: Transaction, epoch: int, now: float, seconds: float) -> Lease:
    """Extend the lease and return it, or raise LeaseLost if this epoch is not the latest."""
    lease = current(db)
    if lease.epoch != epoch:
        raise LeaseLost
    if not 2 / 3 < (lease.expires_at - now) / seconds <= 1:  # Most idle rounds write nothing.
        db.execute("UPDATE lease SET expires_at = ?", (now + seconds,))
    return lease


def release(db: Transaction, epoch: int) -> None:
    """Let the lease expire now, unless another supervisor has already taken it."""
    db.execute("UPDATE lease SET expires_at = 0 WHERE epoch = ?", (epoch,))


def drain(db: Transaction, process: str) -> None:
    """Keep new jobs from starting for as long as this process is alive."""
    db.execute("UPDATE lease SET drainer = ?", (process,))


def note_stopped(db: Transaction, is_stopped: bool) -> None:
    """Record whether the supervisor was stopped on request, and so must not be restarted."""
    db.execute("UPDATE lease SET is_stopped = ?", (is_stopped,))


def note_fault(db: Transaction, reason: str) -> None:
    """Record why the lease holder could not start a process."""
    db.execute("UPDATE lease SET fault = ?", (reason,))


def attend(db: Transaction, workflow_id: int, process: str) -> None:
    """Record that a process is waiting for the workflow."""
    db.execute("INSERT OR IGNORE INTO attendants VALUES (?, ?)", (workflow_id, process))


def attended(db: Transaction) -> set[int]:
    """Return the workflows that a live process is waiting for, and forget dead processes."""
    rows = db.execute("SELECT workflow_id, process FROM attendants").fetchall()
    dead = {process for process in {row[1] for row in rows} if not processes.is_alive(process)}
    db.executemany("DELETE FROM attendants WHERE process = ?", zip(dead))
    return {workflow_id for workflow_id, process in rows if process not in dead}


def is_served(db: Transaction, workflow_id: int, now: float) -> bool:
    """Return whether the current lease holder will start this workflow's jobs."""
    waiting = column(db, "SELECT process FROM attendants WHERE workflow_id = ?", (workflow_id,))
    lease = current(db)
    return lease.is_held(now) and (lease.is_service or any(map(processes.is_alive, waiting)))
