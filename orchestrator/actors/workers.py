"""A supervisor's end of one worker: starts the process, hands it commands, hears its answers."""

import resource
import secrets
import signal
import socket
import sys
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

import msgspec
import trio
from msgspec import structs

import orchestrator
from config.home import Home
from orchestrator.actors.adoption import Line, await_outcome, read_history
from orchestrator.worker import processes
from orchestrator.worker.spool import SUFFIX, Spool, permit_path
from protocol.messages import Launch, Message, Outcome, Stop

# -I and -S keep out the user's folder, PYTHONPATH and site-packages, and most of the start-up time.
_ARGUMENTS = [
    *(sys.executable, "-I", "-S", "-X", "utf8", "-c"),
    "import sys; sys.path.append(sys.argv.pop(1)); import orchestrator.worker.main as w; w.main()",
    str(Path(orchestrator.__file__).parent.parent),
]
_MOST_LAUNCHES = 2_000  # Keeps a spool short enough to read at once.
_USER_FILE_LIMIT = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
_read_line = msgspec.json.Decoder(Line).decode


class Finished(Message, frozen=True):
    """A worker is done with a ticket. Without an outcome, the command never started."""

    ticket: int
    outcome: Outcome | None
    fault: str | None = None  # What is wrong with this machine, if that is the reason.


class Gone(Message, frozen=True):
    """Nothing more will be heard of this worker."""

    spool: Spool


Tell = Callable[[Finished | Gone], Awaitable[None]]


def allow_many_workers() -> None:
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def request_stop(spool: Spool, stop: Stop) -> None:
    spool.request_stop(stop.ticket, stop.cause, stop.at_once)
    if started := read_history(spool).unfinished:
        processes.send_signal(started.worker, signal.SIGCONT)


async def follow_spool(spool: Spool, ticket: int | None, tell: Tell, fault: str | None) -> None:
    if ticket is not None:
        outcome = await await_outcome(spool, ticket)
        await tell(Finished(ticket, outcome, None if outcome else fault))
    await tell(Gone(spool))


class Link:
    def __init__(self, home: Home, epoch: int, nursery: trio.Nursery, tell: Tell) -> None:
        self.spool = Spool(f"{home.spool}/{epoch}-{secrets.token_hex(4)}{SUFFIX}")
        self.is_usable = True
        self._nursery = nursery
        self._ticket: int | None = None
        self._environment = ""
        self._launches = 0
        self._socket, theirs = socket.socketpair()
        self._socket.setblocking(False)
        nursery.start_soon(self._run, home, epoch, theirs, tell)

    def start(self, launch: Launch) -> None:
        self._ticket = launch.ticket
        self._launches += 1
        if launch.environment == self._environment:
            launch = structs.replace(launch, environment="")
        else:
            self._environment = launch.environment
        if rest := self._send(msgspec.json.encode(launch) + b"\n"):
            self._nursery.start_soon(self._send_rest, rest)

    def retire(self) -> None:
        self.is_usable = False
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)

    def _send(self, data: bytes) -> bytes:
        try:
            return data[self._socket.send(data) :]
        except BlockingIOError:
            return data
        except OSError:  # The worker is dead, and its reader will say so.
            return b""

    async def _send_rest(self, data: bytes) -> None:
        with suppress(trio.ClosedResourceError, OSError, ValueError):
            while data:
                await trio.lowlevel.wait_writable(self._socket)
                data = self._send(data)

    async def _run(self, home: Home, epoch: int, theirs: socket.socket, tell: Tell) -> None:
        arguments = [self.spool.path, permit_path(str(home.spool), epoch), str(_USER_FILE_LIMIT)]
        fault = f"a worker ended before it could start a job: see {home.worker_log}"
        try:
            with theirs, home.worker_log.open("ab") as log:
                process = await trio.lowlevel.open_process(
                    [*_ARGUMENTS, *arguments],
                    stdin=theirs,
                    stdout=log,
                    stderr=log,
                    cwd="/",
                    start_new_session=True,
                )
            await self._listen(tell)
            self.is_usable = False
            await process.wait()
        except OSError as error:
            fault = f"cannot start a worker: {error}"
        finally:  # When canceled, the worker is left to finish its command and go.
            self.is_usable = False
            trio.lowlevel.notify_closing(self._socket)
            self._socket.close()
        await follow_spool(self.spool, self._ticket, tell, fault if self._launches == 1 else None)

    async def _listen(self, tell: Tell) -> None:
        data = bytearray()
        while True:
            await trio.lowlevel.wait_readable(self._socket)
            try:
                chunk = self._socket.recv(65536)
            except ConnectionError:
                return
            if not chunk:
                return
            data += chunk
            if data.endswith(b"\n") and self._ticket is not None:
                line, ticket, self._ticket = _read_line(data), self._ticket, None
                data = bytearray()
                if line.is_last or self._launches >= _MOST_LAUNCHES:
                    self.retire()
                await tell(Finished(ticket, line.ended, line.declined))
