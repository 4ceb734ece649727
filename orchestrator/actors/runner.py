"""Runs jobs on another host, with the usual executor and a websocket to the planner."""

import logging
import math
import tempfile
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from pathlib import Path

import msgspec
import trio
from msgspec import structs
from trio_websocket import WebSocketConnection

from config.home import Home
from config.token import TOKEN_FILE_VARIABLE, URL_VARIABLE
from orchestrator.actors.executor.executor import Executor
from orchestrator.actors.executor.workers import allow_many_workers
from orchestrator.remote import stay_connected
from protocol.cluster import Offer
from protocol.errors import WorkFailed
from protocol.messages import Halt, HostFault, Launch, Orders, Report

log = logging.getLogger(__name__)

_ANSWER_SECS = 90
_POLL = 0.1
_MOST_SLACK = 120


@dataclass(frozen=True)
class Stay:
    """How long a runner keeps running, and the variables that it adds to its jobs."""

    seconds: float | None
    idle_secs: float | None
    variables: dict[str, str] = field(default_factory=dict)


class Runner:
    """Connects to a server, runs the jobs that it is given, and reports their outcomes."""

    def __init__(self, url: str, token: str, offer: Offer, stay: Stay) -> None:
        self._url = url
        self._token = token
        self._offer = offer
        self._stay = stay
        self._began = self._worked_at = trio.current_time()
        self._ends_at = self._began + (stay.seconds or math.inf)
        self._is_dismissed = False
        self._has_connected = False
        self._in_hand: Report | None = None  # Sent again after a reconnection.
        self._to_link, self._reports = trio.open_memory_channel[Report](4)
        self._to_faults, self._faults = trio.open_memory_channel[HostFault](64)

    async def run(self, signals: AsyncIterator[int]) -> None:
        """Run jobs until time is up, the work ends or a signal arrives.

        Raises WorkFailed if the server was never reached.
        """
        allow_many_workers()
        with tempfile.TemporaryDirectory(prefix="orch-runner-") as folder:
            home = Home(Path(folder))
            home.spool.mkdir()
            home.token.write_text(self._token)
            own = {URL_VARIABLE: self._url, TOKEN_FILE_VARIABLE: str(home.token)}
            self._variables = (
                self._stay.variables
                | own
                | dict.fromkeys(("ORCH_API_URL", "TORC_API_URL"), self._url)
            )
            self._executor = Executor(home, 0, self._to_link, self._to_faults)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._executor.run)
                nursery.start_soon(
                    stay_connected, self._url, self._token, lambda: "runners/ws", self._talk
                )
                nursery.start_soon(self._end_on, signals)
                log.info("Leaving: %s", await self._wait_for_exit_reason())
                await self._wind_down()
                nursery.cancel_scope.cancel()
        if not self._has_connected:
            raise WorkFailed(f"Never reached {self._url}. Check the server, and its address.")

    async def _talk(self, websocket: WebSocketConnection) -> None:
        await websocket.send_message(msgspec.json.encode(self._offer))
        self._has_connected = True
        log.info("Connected to %s", self._url)
        while True:
            report = self._in_hand = self._in_hand or await self._reports.receive()
            faults = self._faults.statistics().current_buffer_used
            for _ in range(faults):
                self._faults.receive_nowait()
            with trio.fail_after(_ANSWER_SECS):
                sent = structs.replace(report, seconds_left=self._seconds_left(), faults=faults)
                await websocket.send_message(msgspec.json.encode(sent))
                orders = msgspec.json.decode(await websocket.get_message(), type=Orders)
            if orders.launches or report.running or report.ended:
                self._worked_at = trio.current_time()
            self._is_dismissed = orders.is_dismissed
            launches = [self._completed(launch) for launch in orders.launches]
            self._executor.inbox.send_nowait(structs.replace(orders, launches=launches))
            self._in_hand = None

    def _completed(self, launch: Launch) -> Launch:
        variables = launch.variables | self._variables
        return structs.replace(launch, variables=variables, wants_stderr=True, ends_with_link=True)

    def _seconds_left(self) -> float | None:
        """Return the longest timeout that a new job may have, or None if there is no limit.

        Just after the start this covers the whole walltime, so that a job may ask for all of it.
        """
        if self._stay.seconds is None:
            return None
        left, slack = self._ends_at - trio.current_time(), min(_MOST_SLACK, self._stay.seconds / 20)
        return (
            self._stay.seconds + slack if self._stay.seconds - left < slack else left - self._margin
        )

    @property
    def _margin(self) -> float:
        return min(60, (self._stay.seconds or 20) / 4)

    async def _wait_for_exit_reason(self) -> str:
        """Wait until the runner should exit, and return the reason."""
        while (now := trio.current_time()) < self._ends_at - self._margin:
            if not self._executor.is_idle:
                self._worked_at = now
            elif self._is_dismissed:
                return "its workflow has ended, or does not exist"
            elif self._stay.idle_secs and now - self._worked_at > self._stay.idle_secs:
                return f"it has had no work for {self._stay.idle_secs:g} s"
            await trio.sleep(_POLL)
        return "its time is up" if self._ends_at > -math.inf else "it was told to end"

    async def _wind_down(self) -> None:
        """Stop the jobs, gracefully and then by force, and report them before time runs out."""
        for at_once, share in ((False, 0.5), (True, 0.4)):
            await self._executor.inbox.send(Halt(at_once))
            with trio.move_on_after(self._margin * share):
                await trio.sleep(_POLL)
                while not self._executor.is_idle or (self._in_hand and self._in_hand.wants_work):  # noqa: ASYNC110
                    await trio.sleep(_POLL)
                return

    async def _end_on(self, signals: AsyncIterator[int]) -> None:
        async for _ in signals:
            self._ends_at = -math.inf
