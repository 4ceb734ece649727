"""Starts a worker's process, either when it is needed or ahead of the first job."""

import os
import resource
import secrets
import socket
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from contextvars import ContextVar

import trio

import orchestrator
from config.home import Home
from orchestrator.actors.executor.adoption import WORKER_CODE
from orchestrator.store.db.database import prepare_home
from orchestrator.worker.spool import SUFFIX, Spool

# -I and -S keep out the user's folder, PYTHONPATH and site-packages, and most of the start-up time.
_ARGUMENTS = [
    *(sys.executable, "-I", "-S", "-X", "utf8", "-c"),
    WORKER_CODE,
    os.path.dirname(os.path.dirname(orchestrator.__file__)),
]
_USER_FILE_LIMIT = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
_EARLY_PATIENCE_SECS = 1.0


class WorkerProcess:
    """A worker's process, with its spool and this end of its socket. Raises OSError.

    The process does nothing until it has been greeted, as `worker.link` describes.
    """

    def __init__(self, home: Home) -> None:
        self.spool = Spool(f"{home.spool}/{secrets.token_hex(6)}{SUFFIX}")
        self.socket, self._theirs = socket.socketpair()
        self.socket.setblocking(False)
        self._home = home
        self._process: trio.Process | None = None

    async def start(self) -> trio.Process:
        """Start the process, unless that has been done, and return it. Raises OSError."""
        if not self._process:
            with self._theirs, self._home.worker_log.open("ab") as log:
                self._process = await trio.lowlevel.open_process(
                    [*_ARGUMENTS, self.spool.path, str(_USER_FILE_LIMIT)],
                    stdin=self._theirs,
                    stdout=log,
                    stderr=log,
                    cwd="/",
                    start_new_session=True,
                )
        return self._process


_early: ContextVar[list[WorkerProcess]] = ContextVar("early")


def next_process(home: Home) -> WorkerProcess:
    """Return the process that was started early, or else one to start. Raises OSError."""
    return early.pop() if (early := _early.get([])) else WorkerProcess(home)


@asynccontextmanager
async def starting_early(home: Home) -> AsyncIterator[None]:
    """Start a worker now, for an executor that the block may run.

    The worker's Python then loads while the store is opened and the first round is planned. If no
    executor takes it soon, as when another process is the supervisor, it is told to exit.
    """
    prepare_home(home)
    offered: list[WorkerProcess] = []
    token = _early.set(offered)
    try:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_offer, home, offered)
            yield
            nursery.cancel_scope.cancel()
    finally:
        _early.reset(token)
        for worker in offered:
            worker.socket.close()


async def _offer(home: Home, offered: list[WorkerProcess]) -> None:
    """Start a worker and put it in the list. If it is still there after a while, dismiss it."""
    try:
        worker = WorkerProcess(home)
        process = await worker.start()
    except OSError:  # An executor will meet the same fault, and report it.
        return
    offered.append(worker)
    await trio.sleep(_EARLY_PATIENCE_SECS)
    if offered:
        offered.pop().socket.close()
        await process.wait()


def allow_many_workers() -> None:
    """Raise the limit on open files as far as possible, since each worker needs a socket."""
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def restore_file_limit() -> None:
    """Undo `allow_many_workers`, so that a program that replaces this one gets the user's limit."""
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (_USER_FILE_LIMIT, most))


def missing_installation() -> str | None:
    """Say what to do if the files that a worker is started from are gone."""
    for path in (sys.executable, orchestrator.__file__):
        if not os.path.exists(path):
            return (
                f"the supervisor's installation of orch is missing: {path} is gone. Reinstall it, "
                "or run `orch supervisor stop` and then `orch supervisor start`"
            )
    return None
