"""Finds running processes of an older orch, which a migration would break."""

import shlex
import sqlite3
from typing import Literal, NamedTuple

from config.home import Home
from orchestrator.store.db.rows import column, dictionaries
from orchestrator.worker import processes
from protocol.errors import Conflict, shortened

_FIRST_WITH_DAEMONS = 3
_FIRST_FENCED = 8  # From this format on, a process notices by itself that it is out of date.


class OlderProcess(NamedTuple):
    """A running process of an older version of orch."""

    identity: str
    kind: Literal["supervisor", "server", "command"]
    version: str = "0.1.0"
    url: str | None = None

    @property
    def pid(self) -> int:
        return processes.pid_of(self.identity)

    @property
    def arguments(self) -> list[str]:
        """Return what followed `orch` on its command line, or nothing if that cannot be read."""
        words = processes.command_line(self.pid)
        module = "orchestrator.cli"
        return words[words.index(module) + 1 :] if module in words else words[2:]

    @property
    def is_detached(self) -> bool:
        """Return whether orch started it in the background, and not a terminal or systemd."""
        words = processes.command_line(self.pid)
        is_ours = words[1:5] == ["-E", "-P", "-m", "orchestrator.cli"] and "--quiet" in words
        return self.kind != "command" and is_ours


class OlderOrchRunning(Conflict):
    """The database needs a migration, and an older orch is still using it."""

    def __init__(self, home: Home, running: list[OlderProcess]) -> None:
        self.running = running
        named = [] if home.path == Home.locate().path else ["--home", str(home.path)]
        lines = (
            f"  pid {one.pid}, a {one.kind} of orch {one.version}: "
            + shortened(shlex.join(["orch", *one.arguments]), 80)
            for one in running
        )
        super().__init__(
            f"{home.database} must be upgraded, and an older orch is still using it:\n"
            + "\n".join(lines)
            + "\nEnd those, or let orch replace them in the background. Running jobs go on."
            + f"\nNext:  {shlex.join(['orch', *named, 'upgrade'])}"
        )


def older_processes(db: sqlite3.Connection, version: int) -> list[OlderProcess]:
    """List the living processes that must end before a database of this format is migrated."""
    found: dict[str, OlderProcess] = {}
    if 0 < version < _FIRST_FENCED:  # These may hold the lease, or take it later.
        sql = "SELECT holder FROM lease WHERE expires_at UNION SELECT process FROM attendants"
        found |= {one: OlderProcess(one, "command") for one in column(db, sql) if one}
    if version >= _FIRST_WITH_DAEMONS:
        for row in dictionaries(db, "SELECT process AS identity, * FROM daemons", ()):
            daemon = OlderProcess(**{key: row[key] for key in OlderProcess._fields if key in row})
            if version < _FIRST_FENCED or daemon.is_detached:
                found[daemon.identity] = daemon
    found.pop(processes.own_identity(), None)
    return [one for one in found.values() if processes.is_alive(one.identity)]
