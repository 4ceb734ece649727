"""The actor that keeps workers busy. It never opens the database: it reports, and obeys orders."""

import logging
import math
import time
from collections import Counter, deque
from dataclasses import dataclass

import trio

from config.home import Home
from orchestrator.actors.adoption import read_history, spools_in
from orchestrator.actors.workers import Finished, Gone, Link, follow_spool, request_stop
from orchestrator.worker.spool import Spool, replace_permits
from protocol.messages import Launch, Message, Nudge, Orders, Outcome, Report, Stop

log = logging.getLogger(__name__)

_GATHER = 0.05  # How long results may wait for company while every slot is busy.
_SPARE_LIFE = 0.25  # After this the planner should think again.
_WORKER_IDLE = 5.0
_REST_AFTER_FAULT = 1.0


class Leave(Message, frozen=True):
    """Start nothing more, report what is known, and return. Commands that run are left to run."""


Letter = Orders | Nudge | Leave | Finished | Gone


@dataclass
class _Running:
    lane: int
    started_at: float
    spool: Spool
    link: Link | None = None  # An adopted attempt has none.
    stop: Stop | None = None


class Executor:
    def __init__(self, home: Home, epoch: int, planner: trio.MemorySendChannel[Report]) -> None:
        self.inbox, self._letters = trio.open_memory_channel[Letter](1024)
        self._home = home
        self._epoch = epoch
        self._planner = planner
        self._running: dict[int, _Running] = {}
        self._busy: Counter[int] = Counter()  # Running attempts, by lane.
        self._idle: deque[tuple[float, Link]] = deque()
        self._spares: dict[int, deque[Launch]] = {}
        self._widths: dict[int, int] = {}
        self._spares_until = 0.0
        self._low_water = 0
        self._ended: list[Outcome] = []
        self._gone: list[Spool] = []
        self._reported: tuple[Report, list[Spool]] | None = None  # Awaiting its orders.
        self._is_stale = False  # Something has happened that the awaited orders cannot know of.
        self._report_at = 0.0
        self._rest_until = 0.0
        self._fault: str | None = None
        self._is_leaving = False
        self._has_left = False

    async def run(self) -> None:
        async with trio.open_nursery() as self._nursery:
            self._adopt()
            while not self._has_left:
                if self._reported is None and trio.current_time() >= self._report_at:
                    self._report()
                deadline = math.inf if self._reported else self._report_at
                with trio.move_on_at(deadline):
                    self._handle(await self._letters.receive())
            self._nursery.cancel_scope.cancel()

    def _adopt(self) -> None:
        replace_permits(str(self._home.spool), self._epoch)
        for spool in spools_in(self._home.spool):
            history = read_history(spool)
            self._ended += history.ended
            if started := history.unfinished:
                self._occupy(started.ticket, _Running(started.lane, started.started_at, spool))
                self._nursery.start_soon(follow_spool, spool, started.ticket, self.inbox.send, None)
            else:
                self._gone.append(spool)

    def _handle(self, letter: Letter) -> None:
        match letter:
            case Finished():
                self._finish(letter)
            case Orders():
                self._obey(letter)
            case Gone(spool):
                self._gone.append(spool)
            case Nudge():
                self._think_again()
            case Leave():
                self._is_leaving = True
                self._think_again()

    def _think_again(self) -> None:
        """Hand back the spares: the planner might no longer choose them."""
        self._spares.clear()
        self._is_stale = True
        self._report_at = 0

    def _report(self) -> None:
        now = trio.current_time()
        if now >= self._spares_until:
            self._spares.clear()
        while self._idle and (self._is_leaving or now - self._idle[0][0] > _WORKER_IDLE):
            link = self._idle.popleft()[1]
            link.retire()
            self._gone.append(link.spool)
        report = Report(
            running={ticket: one.started_at for ticket, one in self._running.items()},
            spare=[launch.ticket for lane in self._spares.values() for launch in lane],
            ended=self._ended,
            wants_work=now >= self._rest_until and not self._is_leaving,
        )
        self._reported, self._ended, self._gone = (report, self._gone), [], []
        self._is_stale = False
        self._report_at = math.inf
        self._planner.send_nowait(report)

    def _obey(self, orders: Orders) -> None:
        assert self._reported
        (report, spent), self._reported = self._reported, None
        for spool in spent:  # All that they held is now committed.
            spool.delete()
        for stop in orders.stop:
            self._stop(stop)
        if self._is_leaving:
            self._has_left = not (report.wants_work or report.spare or self._ended or self._idle)
            self._report_at = 0
            return
        now = trio.current_time()
        for launch in orders.start:
            self._start(launch)
        self._widths = orders.lanes
        self._spares = {lane: self._spares.get(lane) or deque() for lane in orders.lanes}
        if orders.spare and not self._is_stale:
            self._spares_until = now + _SPARE_LIFE
            for launch in orders.spare:
                self._spares[launch.lane].append(launch)
        for lane in self._spares:
            self._fill(lane)
        stock = sum(map(len, self._spares.values()))
        self._low_water = stock // 3
        self._report_by(now + orders.report_within)
        if orders.start:
            self._report_by(now + _GATHER)  # So that they are seen to be running.
        if stock or report.spare:
            self._report_by(self._spares_until if stock else now + _GATHER)

    def _finish(self, finished: Finished) -> None:
        now = trio.current_time()
        one = self._running.pop(finished.ticket)
        self._busy[one.lane] -= 1
        if one.link and one.link.is_usable:
            self._idle.append((now, one.link))
        if finished.fault:
            self._rest_until = now + _REST_AFTER_FAULT
            if finished.fault != self._fault:
                log.error("Starting nothing new for now: %s", finished.fault)
        self._fault = finished.fault
        if finished.outcome:
            self._ended.append(finished.outcome)
        if not finished.outcome or finished.outcome.cause:
            self._think_again()
        elif now < self._spares_until and self._fill(one.lane):
            is_low = len(self._spares[one.lane]) <= self._low_water
            self._report_by(now if is_low else now + _GATHER)
        else:
            self._report_at = 0

    def _fill(self, lane: int) -> bool:
        spares = self._spares.get(lane)
        before = self._busy[lane]
        while spares and self._busy[lane] < self._widths[lane]:
            self._start(spares.popleft())
        return self._busy[lane] > before

    def _start(self, launch: Launch) -> None:
        while self._idle and not self._idle[-1][1].is_usable:
            self._idle.pop()
        try:
            link = self._idle.pop()[1] if self._idle else self._new_link()
        except OSError as error:
            log.error("Starting nothing new for now: cannot start a worker: %s", error)
            self._rest_until = trio.current_time() + _REST_AFTER_FAULT
            return
        link.start(launch)
        self._occupy(launch.ticket, _Running(launch.lane, time.time(), link.spool, link))

    def _new_link(self) -> Link:
        return Link(self._home, self._epoch, self._nursery, self.inbox.send)

    def _occupy(self, ticket: int, running: _Running) -> None:
        self._running[ticket] = running
        self._busy[running.lane] += 1

    def _stop(self, stop: Stop) -> None:
        one = self._running.get(stop.ticket)
        if one and one.stop != stop:
            try:
                request_stop(one.spool, stop)
                one.stop = stop
            except OSError as error:  # The order comes again with every round.
                log.error("Cannot stop a job yet: %s", error)

    def _report_by(self, deadline: float) -> None:
        self._report_at = min(self._report_at, deadline)
