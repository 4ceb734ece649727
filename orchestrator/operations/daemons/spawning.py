"""Starts and stops background orch processes."""

import fcntl
import signal
import subprocess
import sys
from collections.abc import AsyncIterator, Mapping
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from pathlib import Path

import trio

from config.environment import for_jobs
from config.home import Home
from orchestrator.log_files import last_lines
from orchestrator.store.db.database import Store
from orchestrator.store.service import daemons
from orchestrator.store.service.daemons import Daemon, Kind
from orchestrator.worker import processes
from protocol.errors import Conflict, StoreUnavailable

_POLL = 0.03
_TIMEOUT_SECS = 60


def sole_starter(store: Store, kind: Kind) -> AbstractAsyncContextManager[None]:
    """Take the lock for starting a daemon, so that racing callers start only one."""
    return locked(store.home.path / f"{kind}.lock")


@asynccontextmanager
async def locked(path: Path) -> AsyncIterator[None]:
    """Hold an exclusive lock on the file, waiting for it if need be."""
    with path.open("w") as lock:
        while True:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                await trio.sleep(_POLL)
        yield


def own_command(home: Home, command: list[str], options: Mapping[str, object]) -> list[str]:
    """Return the argv of `orch COMMAND` for this home, independent of PATH and current folder."""
    given = {"home": home.path, "config": home.config, **options}
    flags = [f"--{name.replace('_', '-')}={v}" for name, v in given.items() if v is not None]
    return [sys.executable, "-E", "-P", "-m", "orchestrator.cli", *command, *flags]


async def detach(
    store: Store, kind: Kind, command: list[str], options: Mapping[str, object], folder: str
) -> Daemon:
    """Start `orch COMMAND` as a detached daemon, and wait until it has registered."""
    return await launch(store, kind, own_command(store.home, command, options), folder, for_jobs())


async def launch(
    store: Store, kind: Kind, words: list[str], folder: str, environment: Mapping[str, str]
) -> Daemon:
    """Start a daemon with exactly this command line, folder and environment."""
    stderr = store.home.path / f"{kind}.stderr"
    shell = await trio.run_process(
        ["/bin/sh", "-c", '"$@" > "$0" 2>&1 & echo $!', str(stderr), *words, "--quiet"],
        stdin=subprocess.DEVNULL,
        capture_stdout=True,
        cwd=folder,
        env=environment,
        start_new_session=True,
    )
    process = processes.identify(int(shell.stdout))
    with trio.move_on_after(_TIMEOUT_SECS):
        while process and processes.is_alive(process):
            for daemon in await store.read(daemons.known, kind):
                if daemon.process == process:
                    return daemon
            await trio.sleep(_POLL)
    if process:  # It must not come up after the caller has been told that it did not.
        processes.send_signal(process, signal.SIGKILL)
    raise Conflict("\n".join([f"The {kind} did not start.", *last_lines(str(stderr), 20)]))


async def end(daemon: Daemon) -> None:
    """Stop a daemon with SIGTERM and wait. After a timeout, use SIGKILL, which loses no work."""
    processes.send_signal(daemon.process, signal.SIGTERM)
    processes.send_signal(daemon.process, signal.SIGCONT)
    deadline = trio.current_time() + _TIMEOUT_SECS
    while processes.is_alive(daemon.process):
        if trio.current_time() > deadline:
            processes.send_signal(daemon.process, signal.SIGKILL)
        await trio.sleep(_POLL)


@asynccontextmanager
async def registered(store: Store, kind: Kind, daemon: Daemon) -> AsyncIterator[None]:
    """Record the daemon in the database for the duration of the block."""
    await store.urgent_request(daemons.register, kind, daemon)
    try:
        yield
    finally:
        with trio.CancelScope(shield=True), suppress(StoreUnavailable):
            await store.write(daemons.unregister, daemon.process)
