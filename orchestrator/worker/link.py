"""A worker's end of its socket: launches come in as JSON lines, and answers go out.

The first line is a greeting, with the path of the supervisor's permit and the names of a launch's
fields. Each later line is an array of one launch's values, which is quicker to read than an object.

Waiting for the supervisor between two brief commands would take as long as running one. So a
worker may hold *prefetched* launches, which it starts by itself, and may gather its answers for a
moment. It gives them back as soon as the planner might choose otherwise: when a command fails or
turns out long, when they grow old, or when an empty line recalls them. One of them may depend on
the command before it, and then starts only if that has just succeeded here.
"""

from __future__ import annotations

import json
import os
import select
from collections import deque
from itertools import repeat
from time import monotonic
from types import SimpleNamespace

from orchestrator.worker.signals import Signals
from orchestrator.worker.spool import encode

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from orchestrator.worker.persistent import Resident
    from protocol.messages import Launch

BRIEF = 0.2
CHUNK = 120 << 10  # For a larger read, malloc would map and unmap memory each time.
_PREFETCH_LIFE = 0.5
_GATHER = 0.03
_GATHER_BYTES = 32_000
_parse = json.JSONDecoder().raw_decode

Environment = dict[bytes, bytes]


class Link:
    """Holds the launches that a worker has received, and the answers that it has yet to send."""

    def __init__(self, descriptor: int) -> None:
        self.signals = Signals()
        self.permit = ""  # Known once a launch has come.
        self._launch_class: type[Any] | None = None
        self._open = [descriptor]  # Empty once the supervisor is gone.
        self._unread = bytearray()
        self._waiting: deque[tuple[Launch, Environment, float]] = deque()
        self._environment: Environment = {}
        self._takes_prefetched = False
        self._taken_at = 0.0
        self._last_taken: int | None = None
        self._answers = b""
        self._send_at = 0.0

    @property
    def is_closed(self) -> bool:
        return not self._open

    def take(self, idle: Resident | None = None) -> tuple[Launch, Environment] | None:
        """Wait for the next launch and its environment. Return None if there will be no more.

        Meanwhile, the output of a persistent process that is `idle` is read, so it never blocks.
        """
        if self._open and select.select(self._open, [], [], 0)[0]:
            self._read()
        if self._waiting and self._waiting[0][2] < monotonic():
            self._return_prefetched()
        self._send(at_once=not self._waiting)
        while not self._waiting and self._open and not self.signals.told_to_end:
            ready = self.signals.wait(None, *self._open, *(idle.descriptors if idle else ()))
            if self._open[0] in ready:
                self._read()
                self._send(at_once=True)
            elif idle:
                idle.read()
        if not self._waiting or self.signals.told_to_end:
            return None
        self._taken_at, self._last_taken = monotonic(), self._waiting[0][0].attempt_row_id
        return self._waiting.popleft()[:2]

    def wait(self, seconds: float, *descriptors: int) -> None:
        """Sleep while a command runs, or until one of its descriptors can be read."""
        ready = self.signals.wait(seconds, *self._open, *descriptors)
        if self._open and self._open[0] in ready:
            self._read()
        if monotonic() - self._taken_at > BRIEF:
            self._return_prefetched()
        self._send(at_once=False)

    def answer(self, line: bytes, may_go_on: bool) -> None:
        """Queue an answer. Unless `may_go_on`, give back prefetched jobs and send it at once."""
        if not self._answers:
            self._send_at = monotonic() + _GATHER
        self._answers += line
        if not may_go_on:
            self._takes_prefetched = False
            self._return_prefetched()
            self._send(at_once=True)

    def flush(self) -> None:
        """Send the answers that have been gathered."""
        self._send(at_once=True)

    def _read(self) -> None:
        try:
            chunk = os.read(self._open[0], CHUNK)
        except ConnectionError:
            chunk = b""
        if not chunk:
            self._close()
        self._unread += chunk
        if b"\n" not in chunk:
            return
        *lines, self._unread = self._unread.split(b"\n")
        for line in lines:
            if not line:
                self._return_prefetched()
            elif self._launch_class:
                self._accept(_decode(self._launch_class, line))
            else:
                self.permit, fields = json.loads(line)
                self._launch_class = type("Launch", (), {"__slots__": fields})

    def _accept(self, launch: Launch) -> None:
        if launch.environment:
            variables = json.loads(launch.environment).items()
            self._environment = {os.fsencode(k): os.fsencode(v) for k, v in variables}
        self._takes_prefetched |= not launch.is_prefetched
        before = self._waiting[-1][0].attempt_row_id if self._waiting else self._last_taken
        self._waiting.append((launch, self._environment, monotonic() + _PREFETCH_LIFE))
        # Decline it if it was sent before the supervisor heard of a failure or a declined job.
        if not self._takes_prefetched or launch.follows not in (None, before):
            self._return_prefetched()

    def _return_prefetched(self) -> None:
        while self._waiting and self._waiting[-1][0].is_prefetched:
            self._answers += encode({"declined": self._waiting.pop()[0].attempt_row_id})
            self._send_at = 0

    def _send(self, at_once: bool) -> None:
        if at_once or monotonic() >= self._send_at or len(self._answers) > _GATHER_BYTES:
            try:
                while self._answers and self._open:
                    self._answers = self._answers[os.write(self._open[0], self._answers) :]
            except ConnectionError:
                self._close()

    def _close(self) -> None:
        """Drop the link and the waiting launches.

        The next supervisor reads the spool, and hands back every claimed job that is not in it.
        """
        self._open = []
        self._waiting.clear()


def _decode(launch_class: type[Any], line: bytearray) -> Launch:
    launch = launch_class()
    values = _parse(line.decode())[0]
    # This sets each field to its value, with the loop in C because it runs for every job.
    deque(map(setattr, repeat(launch), launch.__slots__, values), maxlen=0)
    launch.exchange = launch.exchange and SimpleNamespace(**launch.exchange)
    launch.pool = launch.pool and SimpleNamespace(**launch.pool)
    launch.share = launch.share and SimpleNamespace(**launch.share)
    return launch  # type: ignore[no-any-return]
