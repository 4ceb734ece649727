"""Runs jobs on another host, with the usual executor and a websocket to the planner."""

import logging
import math
import os
import signal
import tempfile
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import msgspec
import trio
from msgspec import structs
from trio_websocket import WebSocketConnection

from config import credentials
from config.home import Home
from config.token import CREDENTIAL_VARIABLE, TOKEN_FILE_VARIABLE, URL_VARIABLE
from orchestrator.actors.executor.booting import allow_many_workers
from orchestrator.actors.executor.executor import Executor
from orchestrator.actors.node import Node
from orchestrator.actors.outbox import Outbox
from orchestrator.remote import Unreachable, reason_of, stay_connected
from orchestrator.slurm.commands import SlurmFailed
from orchestrator.slurm.inside import OwnAllocation
from protocol.cluster import Offer
from protocol.messages import (
    OUT_OF_WALLTIME,
    Halt,
    HostFault,
    Launch,
    Nudge,
    Orders,
    Outcome,
    Report,
)

log = logging.getLogger(__name__)

_ANSWER_SECS = 90
_POLL = 0.1
_MOST_SLACK = 120
_ALONE_SECS = 60  # How long nodes are held without a server, if there is no idle timeout.
_FROZEN_SECS = 1.5
_LAST_WRITE_SECS = 2
_OUT_OF_TIME = "its runner reached its time limit"
_ENDED_BY_SLURM = "Slurm ended its allocation"


@dataclass(frozen=True)
class Stay:
    """How long a runner keeps running, and the variables that it adds to its jobs."""

    seconds: float | None
    idle_secs: float | None
    variables: dict[str, str] = field(default_factory=dict)
    allocation: OwnAllocation | None = None
    is_walltime: bool = False  # `seconds` came from Slurm, which may change it.


class Runner:
    """Connects to a server, runs the jobs that it is given, and reports their outcomes."""

    def __init__(
        self, url: str, token: str, offer: Offer, stay: Stay, node: Node | None = None
    ) -> None:
        self._url = url
        self._token = token
        self._offer = offer
        self._stay = stay
        self._node = node or Node(offer, os.environ)
        self._worked_at = self._heard_at = trio.current_time()
        self._ends_at = self._worked_at + (stay.seconds or math.inf)
        self._told_to_end = trio.CancelScope()
        self._is_leaving = False
        self._is_dismissed = False
        self._is_connected = False
        self._has_connected = False
        self._failure = "it gave no answer"
        self._in_hand: Report | None = None  # Sent again after a reconnection.
        self._to_link, self._reports = trio.open_memory_channel[Report](4)
        self._to_faults, self._faults = trio.open_memory_channel[HostFault](64)
        self._outbox = Outbox(offer.id, self._is_ending if stay.allocation else None, self._nudge)

    async def run(self, signals: AsyncIterator[int]) -> None:
        """Run jobs until time is up, the work ends or a signal other than SIGCONT arrives.

        Raises Unreachable if it gave up without ever having reached the server.
        """
        allow_many_workers()
        with tempfile.TemporaryDirectory(prefix="orch-runner-") as folder:
            home = Home(Path(folder))
            home.spool.mkdir()
            self._folder = home.path
            addresses = dict.fromkeys((URL_VARIABLE, "ORCH_API_URL", "TORC_API_URL"), self._url)
            self._variables = self._stay.variables | addresses
            self._executor = Executor(home, 0, self._to_link, self._to_faults, on_ended=self._take)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._executor.run)
                nursery.start_soon(self._outbox.run_checks)
                nursery.start_soon(self._outbox.run_journal, lambda: not self._is_connected)
                nursery.start_soon(self._stay_connected)
                nursery.start_soon(self._end_on, signals)
                reason = "it was told to end"
                with self._told_to_end:
                    reason = await self._wait_for_exit_reason()
                log.info("Leaving: %s", reason)
                await self._wind_down()
                nursery.cancel_scope.cancel()
        if not (self._has_connected or self._told_to_end.cancel_called):
            raise Unreachable(
                f"Could not reach the server at {self._url} from {self._offer.host}: "
                f"{self._failure}. Check that the server runs, that this is its address, and that "
                "no firewall shuts its port."
            )

    async def _stay_connected(self) -> None:
        def note(error: BaseException) -> None:
            self._is_connected, self._failure = False, reason_of(error)

        await stay_connected(self._url, self._token, lambda: "runners/ws", self._talk, note)

    async def _talk(self, websocket: WebSocketConnection) -> None:
        await websocket.send_message(msgspec.json.encode(self._offer))
        self._has_connected = self._is_connected = True
        log.info("Connected to %s", self._url)
        while True:
            self._in_hand = self._in_hand or await self._reports.receive()
            report = self._outbox.amended(self._in_hand)
            faults = self._faults.statistics().current_buffer_used
            for _ in range(faults):
                self._faults.receive_nowait()
            with trio.fail_after(_ANSWER_SECS):
                sent = structs.replace(
                    report,
                    seconds_left=self._seconds_left(),
                    faults=faults,
                    wants_work=report.wants_work and not self._is_leaving,
                )
                await websocket.send_message(msgspec.json.encode(sent))
                orders = msgspec.json.decode(await websocket.get_message(), type=Orders)
            self._heard_at = trio.current_time()
            self._outbox.note_committed(report)
            if orders.launches or report.running or report.ended or orders.is_allocation_busy:
                self._worked_at = self._heard_at
            self._is_dismissed = orders.is_dismissed
            launches = [self._completed(launch) for launch in orders.launches]
            self._outbox.expect(launches)
            self._executor.inbox.send_nowait(structs.replace(orders, launches=launches))
            self._in_hand = None

    def _completed(self, launch: Launch) -> Launch:
        launch = self._node.fit(launch)
        variables = launch.variables | self._variables
        if credential := variables.pop(CREDENTIAL_VARIABLE, None):
            path = self._folder / f"credential.{credentials.hash_of(credential)[:16]}"
            if not path.exists():
                path.write_text(credential)
            variables[TOKEN_FILE_VARIABLE] = str(path)
        return structs.replace(launch, variables=variables, wants_stderr=True, ends_with_link=True)

    def _take(self, outcomes: list[Outcome]) -> None:
        # Slurm warns only steps of a preemption, so a runner that is none can be sure of nothing.
        if self._stay.allocation and not self._stay.allocation.is_in_a_step:
            outcomes = [structs.replace(one, is_in_doubt=True) for one in outcomes]
        self._outbox.add(outcomes)

    def _nudge(self) -> None:
        if self._is_connected:
            with suppress(trio.WouldBlock):
                self._executor.inbox.send_nowait(Nudge())

    def _seconds_left(self) -> float | None:
        """Return the longest timeout that a new job may have, or None if there is no limit.

        Just after the start this covers the whole walltime, so that a job may ask for all of it.
        """
        if self._stay.seconds is None:
            return None
        left, slack = self._ends_at - trio.current_time(), min(_MOST_SLACK, self._stay.seconds / 20)
        if self._stay.seconds - left < slack:
            return max(self._stay.seconds + slack, left - self._margin)
        return left - self._margin

    @property
    def _margin(self) -> float:
        return min(60, (self._stay.seconds or 20) / 4)

    async def _wait_for_exit_reason(self) -> str:
        """Wait until the runner should exit, and return the reason."""
        while await self._has_time():
            if reason := self._reason_to_leave(now := trio.current_time()):
                return reason
            await trio.sleep(_POLL)
            if (gap := trio.current_time() - now) > _FROZEN_SECS:  # It was suspended.
                self._worked_at, self._heard_at = self._worked_at + gap, self._heard_at + gap
                await self._update_walltime()
        self._outbox.why_lost = OUT_OF_WALLTIME if self._stay.allocation else _OUT_OF_TIME
        return "its time is up"

    def _reason_to_leave(self, now: float) -> str | None:
        idle_secs = self._stay.idle_secs
        if self._executor.is_running:
            self._worked_at = now
            return None
        if self._is_dismissed and not self._outbox:
            return "its workflow has ended, or does not exist"
        if self._is_connected and now - self._heard_at < _ANSWER_SECS / 3:
            is_idle = idle_secs and self._heard_at - self._worked_at > idle_secs
            return (
                f"it has had no work for {idle_secs:g} s" if is_idle and not self._outbox else None
            )
        patience = idle_secs or (_ALONE_SECS if self._stay.allocation else math.inf)
        # Elsewhere than in an allocation, the output folder may well be out of the server's reach.
        is_safe = self._outbox.is_on_disk if self._stay.allocation else not self._outbox
        if is_safe and now - max(self._worked_at, self._heard_at) > patience:
            return f"it has had no work, and no server, for {patience:g} s"
        return None

    async def _has_time(self) -> bool:
        if trio.current_time() >= self._ends_at - self._margin:
            await self._update_walltime()  # An administrator may have extended it.
        return trio.current_time() < self._ends_at - self._margin

    async def _update_walltime(self) -> None:
        if self._stay.is_walltime and (allocation := self._stay.allocation):
            with suppress(SlurmFailed), trio.move_on_after(self._margin / 10):
                left = await allocation.seconds_left(allocation.job_id)
                if left and trio.current_time() + left > self._ends_at + _FROZEN_SECS:
                    self._ends_at = trio.current_time() + left

    async def _is_ending(self) -> bool:
        """Ask Slurm whether it is ending the allocation, and leave if it is.

        If Slurm does not answer, it is in no state to have ended anything either.
        """
        assert self._stay.allocation
        try:
            state = await self._stay.allocation.ending()
        except SlurmFailed as error:
            log.warning("The state of this allocation is unknown: %s", error)
            return False
        if state:
            self._leave(OUT_OF_WALLTIME if state == "TIMEOUT" else _ENDED_BY_SLURM)
        return bool(state)

    def _leave(self, why_lost: str | None) -> None:
        self._outbox.why_lost = self._outbox.why_lost or why_lost
        self._is_leaving = True
        self._told_to_end.cancel()

    async def _wind_down(self) -> None:
        """Stop the jobs, gracefully and then by force, and report them before time runs out."""
        self._is_leaving = True
        for at_once, share in ((False, 0.5), (True, 0.4)):
            await self._executor.inbox.send(Halt(at_once))
            with trio.move_on_after(self._margin * share):
                await trio.sleep(_POLL)
                while self._executor.is_running or not self._is_all_told:  # noqa: ASYNC110
                    await trio.sleep(_POLL)
                return
        with trio.move_on_after(_LAST_WRITE_SECS):
            while not self._outbox.is_on_disk:  # noqa: ASYNC110
                await trio.sleep(_POLL)

    @property
    def _is_all_told(self) -> bool:
        """Return whether the server knows all that it can be told, or the journal has it."""
        if not self._is_connected:
            return self._outbox.is_on_disk
        return not (self._outbox or (self._in_hand and self._in_hand.wants_work))

    async def _end_on(self, signals: AsyncIterator[int]) -> None:
        async for number in signals:
            if number == signal.SIGCONT:
                self._outbox.note_sigcont()
                continue
            self._outbox.note_sigterm()
            is_late = trio.current_time() >= self._ends_at - self._margin
            why_lost = OUT_OF_WALLTIME if is_late else _ENDED_BY_SLURM
            self._leave(why_lost if self._stay.allocation else None)
