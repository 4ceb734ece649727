"""The actor that keeps workers busy. It talks to the planner, and never opens the database."""

import logging
import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress

import trio
from msgspec import structs

from config.home import Home
from orchestrator.actors.executor.adoption import (
    abandoned_in,
    clear_up_unrecorded,
    has_lost_records,
    new_beats,
    read_history,
    spools_in,
    strangers_in,
)
from orchestrator.actors.executor.idling import IdleWorkers
from orchestrator.actors.executor.workers import Answers, Gone, LinkedWorker, Worker
from orchestrator.worker.link import BRIEF
from orchestrator.worker.pulse import FIRST_BEAT
from orchestrator.worker.spool import Spool, replace_permits
from protocol.messages import (
    Beat,
    Halt,
    HostFault,
    Launch,
    Leave,
    Nudge,
    Orders,
    Outcome,
    Report,
    Stop,
)
from protocol.status import Cause

log = logging.getLogger(__name__)

_GATHER = 0.06  # Seconds to batch results before reporting, while every slot is busy.
_LATE_HEARTBEAT = 10.0
_REST_AFTER_FAULT = 1.0


Message = Orders | Nudge | Halt | Leave | Answers | Gone


class Executor:
    """Reports to the planner what the workers did, and applies the orders that it gets back."""

    def __init__(
        self,
        home: Home,
        epoch: int,
        planner: trio.MemorySendChannel[Report],
        tracker: trio.MemorySendChannel[HostFault],
        inherited: Mapping[int, float] | None = None,
        on_ended: Callable[[list[Outcome]], None] | None = None,
    ) -> None:
        """`inherited` has the attempts that are open on this host, with the time of each claim.

        `on_ended` gets outcomes as they come, even while the planner is not answering.
        """
        self._on_ended = on_ended
        self._inherited = dict(inherited or {})
        self.inbox, self._messages = trio.open_memory_channel[Message](1024)
        self._home = home
        self._epoch = epoch
        self._planner = planner
        self._tracker = tracker
        self._serial = 0
        self._is_halted = False
        self._is_leaving = False
        self._reset_state()

    def _reset_state(self) -> None:
        """Reset the in-memory state. After a crash, `_adopt` rebuilds it from the spools."""
        with suppress(trio.WouldBlock):
            while True:
                self._is_leaving |= isinstance(self._messages.receive_nowait(), Leave)
        self._busy: set[Worker] = set()
        self._idle = IdleWorkers()
        self._pools: list[str] | None = None
        self._ended: list[Outcome] = []
        self._beats: list[Beat] = []
        self._full_folders: dict[int, str] = {}
        self._listen_at = 0.0
        self._spent: list[Spool] = []
        self._reported: tuple[Report, list[Spool]] | None = None  # Awaiting its orders.
        self._is_stale = False  # True if the awaited orders will be out of date when they arrive.
        self._vacated: Counter[int] = Counter()  # Slots freed since the last report, by queue.
        self._report_at = 0.0
        self._rest_until = 0.0
        self._fault: str | None = None
        self._checkup_at = 0.0
        self._has_left = False

    @property
    def is_idle(self) -> bool:
        """Return whether nothing is running and every outcome has been committed."""
        return not (self._busy or self._ended or (self._reported and self._reported[0].ended))

    @property
    def is_running(self) -> bool:
        return bool(self._busy)

    async def run(self) -> None:
        """Adopt existing workers, then handle messages until a `Leave` has been carried out."""
        self._reset_state()
        async with trio.open_nursery() as self._nursery:
            await self._adopt()
            while not self._has_left:
                if self._reported is None and trio.current_time() >= self._report_at:
                    self._report()
                with trio.move_on_at(math.inf if self._reported else self._report_at):
                    self._handle(await self._messages.receive())
            self._nursery.cancel_scope.cancel()

    async def _adopt(self) -> None:
        """Take over the results and the running workers that earlier executors left."""
        folder = self._home.spool
        folder.mkdir(mode=0o700, exist_ok=True)
        is_damaged = bool(self._inherited) and has_lost_records(folder)
        self._permit = replace_permits(str(folder), self._epoch)
        for name in strangers_in(folder):
            log.warning("Passing over %s, which orch did not write", folder / name)
        for spool in spools_in(folder):
            history = read_history(spool)
            self._ended += history.ended
            self._beats += new_beats(spool)
            if started := history.unfinished:
                worker = Worker(spool)
                worker.attempt_row_ids = [started.attempt_row_id]
                worker.busy_since, worker.has_written = started.started_at, True
                self._busy.add(worker)
                self._nursery.start_soon(worker.follow, self.inbox.send)
            else:
                self._spent.append(spool)
        recorded = {one.attempt_row_id for one in self._ended}
        recorded.update(worker.attempt_row_ids[0] for worker in self._busy)
        if unrecorded := {k: at for k, at in self._inherited.items() if k not in recorded}:
            self._ended += (await clear_up_unrecorded(self._home, unrecorded, is_damaged)).values()
        self._spent += abandoned_in(folder)

    def _handle(self, message: Message) -> None:
        match message:
            case Answers(worker, outcomes, fault, full_folders):
                self._full_folders |= full_folders
                self._settle(worker, outcomes, fault)
            case Gone(worker, outcomes, fault):
                if worker.attempt_row_ids:
                    self._settle(
                        worker, {t: outcomes.get(t) for t in worker.attempt_row_ids}, fault
                    )
                self._spent.append(worker.spool)
            case Orders() if self._reported and message.serial == self._serial:
                self._apply_orders(message)
            case Nudge():
                self._drop_prefetched()
            case Halt(at_once):
                self._is_halted = True
                self._stop(
                    [Stop(worker.attempt_row_ids[0], Cause.LOST, at_once) for worker in self._busy]
                )
                self._drop_prefetched()
            case Leave():
                self._is_leaving = True
                self._drop_prefetched()

    def _report(self) -> None:
        now = trio.current_time()
        for idle in self._idle.take_expired(self._pools, takes_all=self._is_leaving):
            self._retire(idle)
        if now >= self._checkup_at:
            self._checkup_at = now + _LATE_HEARTBEAT / 2
            self._wake_silent_workers()
        if now >= self._listen_at:
            self._listen_at = now + 2 * FIRST_BEAT
            self._beats += (beat for worker in self._busy for beat in new_beats(worker.spool))
        self._serial += 1
        report = Report(
            serial=self._serial,
            running={worker.attempt_row_ids[0]: worker.busy_since for worker in self._busy},
            prefetched=[
                attempt_row_id
                for worker in self._busy
                for attempt_row_id in worker.attempt_row_ids[1:]
            ],
            ended=self._ended,
            beats=self._beats,
            full_folders=self._full_folders,
            wants_work=now >= self._rest_until and not (self._is_leaving or self._is_halted),
        )
        self._reported, self._ended, self._spent = (report, self._spent), [], []
        self._beats, self._full_folders = [], {}
        self._is_stale = False
        self._vacated.clear()
        self._report_at = math.inf
        self._planner.send_nowait(report)

    def _wake_silent_workers(self) -> None:
        """Send SIGCONT to workers whose heartbeat is late, in case they are suspended.

        A live worker keeps its job, however late its heartbeat is.
        """
        for worker in self._busy:
            if time.time() - max(worker.busy_since, worker.spool.last_beat()) > _LATE_HEARTBEAT:
                worker.wake()

    def _apply_orders(self, orders: Orders) -> None:
        assert self._reported
        (report, spent), self._reported = self._reported, None
        for spool in spent:  # Every outcome in them is now committed.
            spool.delete()
        self._inherited, self._pools = {}, orders.pools
        self._recall_prefetched(but=orders.prefetch_queue_ids)
        self._stop(orders.stop)
        now = trio.current_time()
        if self._is_leaving:
            self._has_left = not (
                report.wants_work or report.prefetched or self._ended or self._idle
            )
            self._report_by(now + _GATHER)
            return
        prefetched = defaultdict(list)
        chains: list[list[Launch]] = []
        for launch in () if self._is_halted else orders.launches:
            if launch.follows:
                chains[-1].append(launch)
            elif launch.is_prefetched:
                prefetched[launch.queue_id].append(launch)
            else:
                chains.append([launch])
        for chain in chains:
            self._start(chain[:1] if self._is_stale else chain)
        if not self._is_stale:
            for queue_id, launches in prefetched.items():
                self._share_out(queue_id, launches)
        # Report soon after a launch, so that the job is marked as running or handed back.
        self._report_by(now + min(orders.report_within, _GATHER if orders.launches else 60))

    def _start(self, chain: list[Launch]) -> None:
        busy = (one for one in self._busy if isinstance(one, LinkedWorker))
        try:
            worker = self._idle.take(chain[0].pool, busy) or self._new_worker()
        except OSError as error:
            self._note_fault(f"cannot start a worker: {error}")
        else:
            worker.give(chain, is_committed=worker.settled_in < self._serial)
            self._busy.add(worker)

    def _new_worker(self) -> LinkedWorker:
        return LinkedWorker(self._home, self._permit, self._nursery, self.inbox.send)

    def _share_out(self, queue_id: int, prefetched: list[Launch]) -> None:
        """Spread prefetched jobs over the queue's workers that have just started a command.

        If a worker ran out of jobs while the round went on, one of these takes its slot at once.
        """
        vacated = self._vacated[queue_id]
        for launch in prefetched[:vacated]:
            self._start([structs.replace(launch, is_prefetched=False)])
        lately = time.time() - 2 * BRIEF
        shares: dict[LinkedWorker, list[Launch]] = {
            worker: []
            for worker in self._linked()
            if worker.queue_id == queue_id
            and worker.takes_prefetched
            and worker.busy_since > lately
        }
        for launch in prefetched[vacated:] if shares else ():
            shares[min(shares, key=lambda one: len(one.attempt_row_ids) + len(shares[one]))].append(
                launch
            )
        for worker, share in shares.items():
            if share:
                worker.give(share)

    def _settle(
        self, worker: Worker, outcomes: Mapping[int, Outcome | None], fault: str | None
    ) -> None:
        ended = [outcome for outcome in outcomes.values() if outcome]
        self._ended += ended
        if self._on_ended:
            self._on_ended(ended)
        worker.attempt_row_ids = [
            attempt_row_id
            for attempt_row_id in worker.attempt_row_ids
            if attempt_row_id not in outcomes
        ]
        if is_long := any(one.ended_at - one.started_at >= BRIEF for one in ended):
            self._beats += new_beats(worker.spool)
        if ended:
            worker.busy_since = ended[-1].ended_at
            self._fault = None
        if fault:
            self._note_fault(fault)
        if any(outcome.cause is Cause.LOST and not outcome.error for outcome in ended):
            # The worker got a signal to exit. If the machine is shutting down, so will we.
            self._rest_until = trio.current_time() + _REST_AFTER_FAULT
        if fault or any(outcome.cause for outcome in ended):
            self._drop_prefetched()
        self._report_by(trio.current_time() + _GATHER)
        if not worker.attempt_row_ids:
            self._busy.discard(worker)
            self._report_at = 0
            if ended and not is_long:
                self._vacated[worker.queue_id] += 1
            if isinstance(worker, LinkedWorker) and worker.is_usable:
                worker.settled_in = self._serial
                self._idle.add(worker)
            elif isinstance(worker, LinkedWorker):
                self._retire(worker)

    def _retire(self, worker: LinkedWorker) -> None:
        worker.retire()
        self._spent.append(worker.spool)

    def _stop(self, orders: list[Stop]) -> None:
        running = {worker.attempt_row_ids[0]: worker for worker in self._busy} if orders else {}
        for stop in orders:
            try:
                if stop.attempt_row_id in running:
                    running[stop.attempt_row_id].stop(stop)
            except OSError as error:  # The order comes again with every round.
                log.error("Cannot stop a job yet: %s", error)

    def _drop_prefetched(self) -> None:
        """Recall every prefetched job and report now, since the planner may choose differently."""
        self._recall_prefetched()
        self._is_stale = True
        self._report_at = 0

    def _recall_prefetched(self, but: Collection[int] = ()) -> None:
        for worker in self._linked():
            if worker.queue_id not in but:
                worker.recall_prefetched()

    def _linked(self) -> list[LinkedWorker]:
        return [worker for worker in self._busy if isinstance(worker, LinkedWorker)]

    def _note_fault(self, fault: str) -> None:
        self._rest_until = trio.current_time() + _REST_AFTER_FAULT
        with suppress(trio.WouldBlock):
            self._tracker.send_nowait(HostFault(fault))
        if fault != self._fault:
            self._fault = fault
            log.error("Starting nothing new for now: %s", fault)

    def _report_by(self, deadline: float) -> None:
        self._report_at = min(self._report_at, deadline)
