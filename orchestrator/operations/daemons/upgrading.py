"""Migrates a database that an older orch is using: stops its processes, migrates, restarts them.

Stopping a supervisor or a server disturbs no job, because workers outlive both.
"""

import logging
import os
import signal
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import urlsplit

import trio

from config.environment import for_jobs
from config.home import Home
from orchestrator import __version__
from orchestrator.operations.daemons import spawning, supervisor
from orchestrator.store.db import damage
from orchestrator.store.db.database import Store, open_store
from orchestrator.store.db.migrating import FORMAT
from orchestrator.store.db.older_processes import OlderOrchRunning, OlderProcess
from orchestrator.store.service.daemons import Daemon, Kind
from orchestrator.worker import processes
from protocol.errors import Conflict
from protocol.views import Replaced, Upgrade

log = logging.getLogger(__name__)
EVERY_KIND = ("server", "supervisor", "command")  # A server first, since it restarts supervisors.


@dataclass(frozen=True)
class _Ended:
    """An older process, with what is needed to start its successor in the same way."""

    process: OlderProcess
    arguments: list[str]
    folder: str
    environment: dict[str, str]


async def upgrade(home: Home, taking_over: Collection[str] = EVERY_KIND) -> Upgrade:
    """Bring the database up to date, and replace the older processes that were using it.

    A daemon that orch started in the background is always replaced. Any other process belongs to a
    terminal or a service manager, and is ended only if its kind is in `taking_over`. Otherwise
    OlderOrchRunning is raised.
    """
    damage.check_file(home)
    home.prepare()
    ended: list[_Ended] = []
    async with spawning.locked(home.path / "upgrade.lock"):
        while True:
            try:
                async with open_store(home) as store:
                    ended.sort(key=lambda one: one.process.kind != "supervisor")
                    return Upgrade(__version__, FORMAT, [await _replace(store, e) for e in ended])
            except OlderOrchRunning as refusal:
                running = sorted(refusal.running, key=lambda one: EVERY_KIND.index(one.kind))
            if foreign := [p for p in running if not (p.is_detached or p.kind in taking_over)]:
                raise OlderOrchRunning(home, foreign)
            ended += [await _end(one) for one in running]


async def _end(process: OlderProcess) -> _Ended:
    """Stop an older process, first recording how it was started."""
    folder = "/"
    with suppress(OSError):
        folder = os.readlink(f"/proc/{process.pid}/cwd")
    ended = _Ended(process, process.arguments, folder, processes.environment(process.pid))
    if process.kind == "command":  # `orch run` would take SIGTERM as a request to stop its jobs.
        processes.send_signal(process.identity, signal.SIGKILL)
    await spawning.end(Daemon(process.identity, 0, None, None))
    return ended


async def _replace(store: Store, ended: _Ended) -> Replaced:
    """Start the successor of a stopped process. A failure is logged, and leaves `new_pid` None."""
    old, new_pid = ended.process, None
    try:
        with trio.CancelScope(shield=True):
            if old.kind == "command":
                new_pid = (await supervisor.start(store)).pid
            else:
                new_pid = (await _relaunch(store, old.kind, ended)).pid
    except (Conflict, OSError) as error:
        log.error(
            "The %s of orch %s has ended, and has no successor: %s", old.kind, old.version, error
        )
    return Replaced(old.kind, old.version, old.pid, new_pid)


async def _relaunch(store: Store, kind: Kind, ended: _Ended) -> Daemon:
    """Start the daemon as it was started before. Its environment may hold the settings' secrets."""
    usual = ["serve"] if kind == "server" else ["supervisor", "run"]
    same_port = {"port": urlsplit(ended.process.url).port} if ended.process.url else {}
    words = spawning.own_command(Home(store.home.path), ended.arguments or usual, same_port)
    return await spawning.launch(store, kind, words, ended.folder, ended.environment or for_jobs())
