"""Lets a daemon notice that its installation has been replaced, or its database upgraded."""

import logging
import os
import subprocess
import sys
from contextlib import suppress
from typing import NoReturn

import trio

import orchestrator
from orchestrator.actors.executor.booting import restore_file_limit
from orchestrator.operations.daemons.spawning import own_command
from orchestrator.store.db.database import Store
from orchestrator.store.db.migrating import DatabaseUpgraded
from protocol.errors import OrchError, StoreUnavailable

log = logging.getLogger(__name__)
_POLL = 2.0


class InstallationReplaced(OrchError):
    """Raised when this process runs code that is no longer installed, and should restart."""

    def __init__(self) -> None:
        super().__init__("orch has been replaced on disk. Start this process again.")

    def restart(self, *more_arguments: str) -> NoReturn:
        """Exec the new installation. The pid stays, so a service manager notices nothing."""
        restore_file_limit()
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:], *more_arguments])


def _stamp() -> tuple[int, ...] | None:
    """Return a fingerprint of the file that holds the version. Any reinstall changes it."""
    try:
        found = os.stat(orchestrator.__file__)
    except OSError:
        return None
    return found.st_ino, found.st_size, found.st_mtime_ns


_AS_LOADED = _stamp()


async def wait_until_stale(store: Store) -> InstallationReplaced | DatabaseUpgraded:
    """Wait until this process must stop serving, and return the error to raise once it has.

    An installation that is missing or half written is waited out, since it could not start.
    """
    while True:
        before = _stamp()
        await trio.sleep(_POLL)
        if (stamp := _stamp()) != _AS_LOADED:
            if stamp and stamp == before and await _can_start(store):
                log.info("The installation has been replaced, so this process restarts")
                return InstallationReplaced()
            continue
        with suppress(StoreUnavailable):
            try:
                await store.read(lambda _: None)
            except DatabaseUpgraded as error:
                log.error("This process exits. %s", error)
                return error


async def _can_start(store: Store) -> bool:
    words = own_command(store.home, ["supervisor", "run", "--help"], {})
    with suppress(OSError):
        quiet = subprocess.DEVNULL
        done = await trio.run_process(words, stdout=quiet, stderr=quiet, cwd="/", check=False)
        return done.returncode == 0
    return False
