"""The right to dispatch, and who is waiting for work to be dispatched."""

from msgspec import Struct

from orchestrator.store.db.rows import Transaction, column, select
from orchestrator.worker import processes


class LeaseLost(Exception):
    """Another supervisor has taken over. Nothing was written."""


class Lease(Struct, frozen=True):
    epoch: int
    holder: str | None
    expires_at: float
    is_service: bool
    settings_file: str | None
    slots: int | None
    drainer: str | None
    is_stopped: bool

    def is_held(self, now: float) -> bool:
        return self.holder is not None and now < self.expires_at and processes.is_alive(self.holder)

    def is_service_at(self, now: float) -> bool:
        return self.is_service and self.is_held(now)

    def is_free_for(self, service: bool, now: float) -> bool:
        """A long-running supervisor takes over from a command that only stands in."""
        return not (self.is_service_at(now) if service else self.is_held(now))

    def is_draining(self) -> bool:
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
    """Return the new epoch, unless a living supervisor holds the lease."""
    lease = current(db)
    if not lease.is_free_for(is_service, now):
        return None
    if lease.holder and not processes.is_from_this_boot(lease.holder):
        # The spools may have lost their last lines, so silence no longer means "never started".
        db.execute(
            "UPDATE attempts SET saw_reboot = 1 WHERE ended_at IS NULL AND runner_id IS NULL"
        )
    db.execute(
        """UPDATE lease
        SET epoch = epoch + 1, holder = ?, expires_at = ?, is_service = ?, settings_file = ?""",
        (holder, now + seconds, is_service, settings_file),
    )
    return lease.epoch + 1


def renew(db: Transaction, epoch: int, now: float, seconds: float) -> Lease:
    """Fence the transaction: it goes on only if this epoch is still the latest."""
    lease = current(db)
    if lease.epoch != epoch:
        raise LeaseLost
    if not 2 / 3 < (lease.expires_at - now) / seconds <= 1:  # Most idle rounds write nothing.
        db.execute("UPDATE lease SET expires_at = ?", (now + seconds,))
    return lease


def release(db: Transaction, epoch: int) -> None:
    db.execute("UPDATE lease SET expires_at = 0 WHERE epoch = ?", (epoch,))


def drain(db: Transaction, process: str) -> None:
    db.execute("UPDATE lease SET drainer = ?", (process,))


def note_stopped(db: Transaction, is_stopped: bool) -> None:
    db.execute("UPDATE lease SET is_stopped = ?", (is_stopped,))


def attend(db: Transaction, workflow_id: int, process: str) -> None:
    db.execute("INSERT OR IGNORE INTO attendants VALUES (?, ?)", (workflow_id, process))


def attended(db: Transaction) -> set[int]:
    """The workflows that a living process waits for. The dead are forgotten."""
    rows = db.execute("SELECT workflow_id, process FROM attendants").fetchall()
    dead = {process for process in {row[1] for row in rows} if not processes.is_alive(process)}
    db.executemany("DELETE FROM attendants WHERE process = ?", zip(dead))
    return {workflow_id for workflow_id, process in rows if process not in dead}


def is_served(db: Transaction, workflow_id: int, now: float) -> bool:
    waiting = column(db, "SELECT process FROM attendants WHERE workflow_id = ?", (workflow_id,))
    lease = current(db)
    return lease.is_held(now) and (lease.is_service or any(map(processes.is_alive, waiting)))
