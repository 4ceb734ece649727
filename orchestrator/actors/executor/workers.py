"""The supervisor's side of a worker: sends it commands, and reads its answers."""

import json
import signal
import socket
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

import msgspec
import trio
from msgspec import structs

from config.home import Home
from orchestrator.actors.executor.adoption import (
    Line,
    await_outcomes,
    clear_up_unrecorded,
    end_persistent_process,
    read_history,
)
from orchestrator.actors.executor.booting import WorkerProcess, missing_installation, next_process
from orchestrator.worker import processes
from orchestrator.worker.link import CHUNK
from orchestrator.worker.spool import Spool
from protocol.messages import Launch, Message, Outcome, Pool, Stop

_MOST_LAUNCHES = 2_000  # Keeps a spool short enough to read at once.
_LAUNCHES_TO_CLEAR = 100
_decode_lines = msgspec.json.Decoder(Line).decode_lines
_encode_lines = msgspec.json.Encoder().encode_lines


class Answers(Message, frozen=True):
    """Says that a worker is done with these attempts. An outcome of None means never started."""

    worker: "Worker"
    outcomes: dict[int, Outcome | None]
    fault: str | None = None  # What is wrong with this machine, if that is the reason.
    full_folders: dict[int, str] = {}  # As in a Report.


class Gone(Message, frozen=True):
    """Says that a worker will send nothing more, and that none of its commands is still running."""

    worker: "Worker"
    outcomes: dict[int, Outcome]
    fault: str | None = None


Tell = Callable[[Answers | Gone], Awaitable[None]]


class Worker:
    """A worker known only by its spool, such as one that an earlier supervisor started.

    It can be watched and stopped, but cannot be given work.
    """

    def __init__(self, spool: Spool) -> None:
        self.spool = spool
        self.has_written = False  # Its spool is known to have had records.
        self.attempt_row_ids: list[int] = []  # The first is running, and the rest are prefetched.
        self.queue_id = 0
        self.busy_since = 0.0
        self.is_usable = False
        self._stop: Stop | None = None

    def stop(self, stop: Stop) -> None:
        """Ask the worker to stop an attempt, unless the same request was already made."""
        if stop != self._stop:
            self.spool.request_stop(stop.attempt_row_id, stop.cause, stop.at_once)
            self._stop = stop
            self.wake()

    def wake(self) -> None:
        """Send SIGCONT, which resumes the worker and makes it check for a stop request."""
        if started := read_history(self.spool).unfinished:
            processes.send_signal(started.worker, signal.SIGCONT)

    async def follow(self, tell: Tell, fault: str | None = None) -> None:
        """Wait for the worker's attempts to end, by reading its spool, and then send `Gone`."""
        outcomes = await await_outcomes(self.spool) if self.attempt_row_ids else {}
        if self.attempt_row_ids and read_history(self.spool).is_blank:
            claims = dict.fromkeys(self.attempt_row_ids, self.busy_since)
            outcomes = await clear_up_unrecorded(self.spool, claims, self.has_written)
        await tell(Gone(self, outcomes, None if outcomes else fault))


class LinkedWorker(Worker):
    """A worker that this supervisor starts, and sends commands to over a socket."""

    def __init__(self, home: Home, permit: str, nursery: trio.Nursery, tell: Tell) -> None:
        process = next_process(home)
        super().__init__(process.spool)
        self.is_usable = True
        self.pool: Pool | None = None  # That of its latest launch.
        self.settled_in = 0  # The serial of the last report before it answered.
        self._nursery = nursery
        self._environment = ""
        self._launches = 0
        self._unsent = bytearray()
        self._has_answered = False
        self._is_recalled = False
        self._socket = process.socket
        self._send(json.dumps([permit, Launch.__struct_fields__]).encode() + b"\n")
        nursery.start_soon(self._run, home, process, tell)

    @property
    def takes_prefetched(self) -> bool:
        return self.is_usable and self._launches < _MOST_LAUNCHES

    def give(self, launches: list[Launch], is_committed: bool = False) -> None:
        """Send launches to the worker, leaving out an environment that it already has.

        A worker retires before its spool grows long. One with a persistent process clears its
        spool instead, at a moment when all that it has done `is_committed`.
        """
        self.pool = launches[-1].pool
        if self.pool and is_committed and self._launches >= _LAUNCHES_TO_CLEAR:
            launches = [structs.replace(launches[0], clears_spool=True), *launches[1:]]
            self._launches = 0
        if not self.attempt_row_ids:
            self.queue_id, self.busy_since = launches[0].queue_id, time.time()
        lines = []
        for launch in launches:
            self.attempt_row_ids.append(launch.attempt_row_id)
            is_known = launch.environment == self._environment
            self._environment = launch.environment
            sent = structs.replace(launch, environment="") if is_known else launch
            lines.append(structs.astuple(sent))
        self._launches += len(launches)
        self.is_usable &= bool(self.pool) or self._launches < _MOST_LAUNCHES
        self._is_recalled = False
        self._send(_encode_lines(lines))

    def recall_prefetched(self) -> None:
        """Ask the worker to give back the prefetched jobs that it has not started."""
        if len(self.attempt_row_ids) > 1 and not self._is_recalled:
            self._is_recalled = True
            self._send(b"\n")

    def retire(self) -> None:
        """Close the sending side of the socket, which tells the worker to exit."""
        self.is_usable = False
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)

    def _send(self, data: bytes) -> None:
        is_sending = bool(self._unsent)
        self._unsent += data
        if not is_sending and self._send_some():
            self._nursery.start_soon(self._send_rest)

    def _send_some(self) -> bool:
        """Send as much as the socket takes without blocking. Return whether any data is left."""
        try:
            del self._unsent[: self._socket.send(self._unsent)]
        except BlockingIOError:
            pass
        except OSError:  # The worker is dead, and its listener will say so.
            self._unsent.clear()
        return bool(self._unsent)

    async def _send_rest(self) -> None:
        with suppress(trio.ClosedResourceError):
            while self._send_some():
                await trio.lowlevel.wait_writable(self._socket)

    async def _run(self, home: Home, process: WorkerProcess, tell: Tell) -> None:
        fault = f"a worker ended before it could start a job: see {home.worker_log}"
        try:
            started = await process.start()
            await self._listen(tell)
            self.is_usable = False
            await started.wait()
        except OSError as error:
            fault = f"cannot start a worker: {error}"
        finally:  # When canceled, the worker is left to finish its command and exit.
            self.is_usable = False
            trio.lowlevel.notify_closing(self._socket)
            self._socket.close()
        if not self._has_answered:
            fault = missing_installation() or fault
        if self.pool and not self.attempt_row_ids:
            await end_persistent_process(self.spool)
        await self.follow(tell, None if self._has_answered else fault)

    async def _listen(self, tell: Tell) -> None:
        data = bytearray()
        while True:
            await trio.lowlevel.wait_readable(self._socket)
            try:
                chunk = self._socket.recv(CHUNK)
            except ConnectionError:
                return
            if not chunk:
                return
            data += chunk
            if data.endswith(b"\n"):
                lines, data = _decode_lines(data), bytearray()
                self._has_answered = True
                self.has_written |= any(line.ended for line in lines)
                self.is_usable &= not any(line.is_last for line in lines)
                outcomes = {
                    (x.ended.attempt_row_id if x.ended else x.declined or 0): x.ended for x in lines
                }
                fault = next((line.fault for line in lines if line.fault), None)
                full = {x.declined or 0: x.full_folder for x in lines if x.full_folder}
                await tell(Answers(self, outcomes, fault, full))
