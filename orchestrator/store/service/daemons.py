"""Records the long-running supervisors and servers of a home folder."""

from typing import Literal
from urllib.parse import urlsplit

from msgspec import Struct, structs

from orchestrator import __version__
from orchestrator.store.db.rows import Transaction, insert, select
from orchestrator.worker import processes
from protocol.addresses import is_loopback

Kind = Literal["supervisor", "server"]


class Daemon(Struct, frozen=True):
    """A long-running supervisor or server process."""

    process: str
    started_at: float
    slots: int | None
    url: str | None
    version: str = __version__

    @property
    def pid(self) -> int:
        return processes.pid_of(self.process)


def register(db: Transaction, kind: Kind, daemon: Daemon) -> None:
    """Record a daemon, and remove the rows of dead daemons of the same kind."""
    for other in known(db, kind):
        if not processes.is_alive(other.process):
            unregister(db, other.process)
    unregister(db, daemon.process)  # A daemon that restarts itself keeps its identity.
    insert(db, "daemons", kind=kind, **structs.asdict(daemon))
    if kind == "supervisor":
        db.execute("UPDATE lease SET is_stopped = 0, slots = ?", (daemon.slots,))


def unregister(db: Transaction, process: str) -> None:
    db.execute("DELETE FROM daemons WHERE process = ?", (process,))


def known(db: Transaction, kind: Kind) -> list[Daemon]:
    """Return the recorded daemons of this kind, oldest first, including any that crashed."""
    return select(db, Daemon, "SELECT * FROM daemons WHERE kind = ? ORDER BY started_at", (kind,))


def living(db: Transaction, kind: Kind) -> list[Daemon]:
    """Return the daemons of this kind that are still running, oldest first."""
    return [daemon for daemon in known(db, kind) if processes.is_alive(daemon.process)]


def api_url(db: Transaction) -> str | None:
    """Return the URL of the oldest running server, if there is one."""
    return next((server.url for server in living(db, "server")), None)


def url_for_runners(db: Transaction) -> str | None:
    """Return the URL of a running server, and by preference of one that is not on loopback."""
    urls = [server.url for server in living(db, "server") if server.url]
    return min(urls, key=lambda url: is_loopback(urlsplit(url).hostname or ""), default=None)
