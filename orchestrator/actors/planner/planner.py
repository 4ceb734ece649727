"""The actor that answers each report with orders.

One round is one transaction: it records what ended, settles what follows, and claims what is next.
That is one sync to disk however many jobs it covers.
"""

import logging
import time
from contextlib import suppress
from enum import Enum, auto

import trio
from msgspec import Struct, structs

from config.loading import LiveSettings
from config.settings import Settings, runner_circuit
from orchestrator.actors.agent import Agents
from orchestrator.actors.health import Changed, HealthTracker, mark
from orchestrator.actors.machine import Machine
from orchestrator.actors.notifier import open_bookmark, store_notifications
from orchestrator.actors.planner.disks import FullDisks
from orchestrator.actors.planner.dispatching import Dispatch
from orchestrator.actors.planner.hosts import HostReview
from orchestrator.actors.planner.launching import claim
from orchestrator.actors.planner.packing import Choice
from orchestrator.actors.planner.probing import HealthChecks
from orchestrator.actors.planner.recording import record
from orchestrator.store import cache, lifecycle, schedules
from orchestrator.store.cluster import allocations, runners
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph import prompting
from orchestrator.store.lifecycle import Closed
from orchestrator.store.queries import heads, workflows
from orchestrator.store.queries.attempts import OpenAttempt
from orchestrator.store.service import lease
from protocol.cluster import Offer
from protocol.errors import StoreUnavailable
from protocol.messages import Call, Nudge, Orders, Report, Stop, WindowDue
from protocol.status import Cause
from resilience.breaker import Circuit

log = logging.getLogger(__name__)

_TICK = 1.0
_LOGGED = ("workflow_id", "job_id", "attempt_id", "agent", "correlation_id")


class Duty(Enum):
    """Says which workflows' jobs a supervisor starts. All of them record results and stop jobs."""

    NOBODY = auto()
    ATTENDED = auto()  # Only workflows that a live process is waiting for.
    ALL = auto()


class Term(Struct, frozen=True):
    """One supervisor's time as the lease holder, or one connection of a runner."""

    home: str
    epoch: int
    machine: Machine
    duty: Duty
    runner: Offer | None = None  # Set when planning for a runner. `epoch` is then its session.


class Round(Struct, frozen=True):
    """The result of one planning round: the orders, and what the other actors need to know."""

    orders: Orders
    calls: dict[int, Call]
    closed: list[Closed]
    circuits: dict[str, Circuit]
    has_notifications: bool
    has_due_windows: bool = False
    has_lookups: bool = False  # Jobs are waiting to be looked up in the cache.


class Planner:
    """Runs one planning round for each report from an executor."""

    def __init__(
        self,
        store: Store,
        term: Term,
        settings: LiveSettings,
        tracker: HealthTracker,
        notifier: trio.MemorySendChannel[Nudge],
        scheduler: trio.MemorySendChannel[WindowDue] | None = None,
        lookups: trio.MemorySendChannel[Nudge] | None = None,
    ) -> None:
        self._lookups = lookups
        self._store = store
        self._term = term
        self._settings = settings
        self._tracker = tracker
        self._notifier = notifier
        self._scheduler = scheduler
        self._window_due = WindowDue(term.epoch, time.time())
        self._full_disks = FullDisks()
        self._swept_at = 0.0
        self._in_hand: Report | None = None  # If the planner crashes, it starts again with this.

    async def run(
        self, reports: trio.MemoryReceiveChannel[Report], executor: trio.MemorySendChannel[Orders]
    ) -> None:
        """Answer each report with orders, until canceled."""
        async with trio.open_nursery() as nursery:
            agents = Agents(nursery)
            while True:
                report = self._in_hand = self._in_hand or await reports.receive()
                settings = self._settings.current()
                ended = await agents.interpret(settings, report.ended)
                done = await self._commit(structs.replace(report, ended=ended), settings)
                launches = await agents.prepare(settings, done.orders.launches, done.calls)
                pools = agents.pools(settings)
                await executor.send(structs.replace(done.orders, launches=launches, pools=pools))
                self._in_hand = None
                self._announce(done)
                if done.closed and not (launches or report.running):
                    self._store.announce_lull()

    def _announce(self, done: Round) -> None:
        """Tell the other actors what the round changed, and log the attempts that ended."""
        with suppress(trio.WouldBlock):
            if done.circuits:
                self._tracker.inbox.send_nowait(Changed(done.circuits))
        with suppress(trio.WouldBlock):
            if done.has_notifications:
                self._notifier.send_nowait(Nudge())
        with suppress(trio.WouldBlock):
            if done.has_due_windows and self._scheduler:
                self._scheduler.send_nowait(self._window_due)
        with suppress(trio.WouldBlock):
            if done.has_lookups and self._lookups:
                self._lookups.send_nowait(Nudge())
        for one in done.closed:
            level = logging.INFO if one.outcome.cause or one.attempt.agent else logging.DEBUG
            if log.isEnabledFor(level):
                fields = {key: getattr(one.attempt, key) for key in _LOGGED}
                verdict = {"status": one.verdict.status.label, "note": one.verdict.note}
                log.log(level, "An attempt ended", extra=fields | verdict)

    async def _commit(self, report: Report, settings: Settings) -> Round:
        """Run a round, retrying for as long as the database is unavailable."""
        last_error = None
        while True:
            try:
                return await self._store.write(
                    lambda db: self.run_round(db, report, settings, time.time())
                )
            except StoreUnavailable as error:
                if str(error) != last_error:
                    last_error = str(error)
                    log.error("Starting nothing new for now. %s", last_error)
                await trio.sleep(_TICK)

    def run_round(self, db: Transaction, report: Report, settings: Settings, now: float) -> Round:
        """Record the report and claim the next jobs, within the caller's transaction."""
        term, runner = self._term, self._term.runner
        runner_id = runner.id if runner else None
        settings = prompting.with_profiles(db, settings)
        is_serving = self._fence(db, report, settings, now)
        has_questions = not runner and open_bookmark(db, settings)
        self._full_disks.note(db, report.full_folders, runner_id, now)
        review = HostReview(db, runner_id, now)
        with lifecycle.settling(db, now, only_changed=not self._is_sweep_due(now)):
            held, closed = record(db, report, runner_id, settings, now, review)
            circuits = self._tracker.count(db, closed, settings, now)
        due = [
            now + min(_TICK, settings.supervisor.lease_secs / 4),
            lifecycle.end_backoffs(db, now),
        ]
        has_due_windows = False
        if self._scheduler and is_serving:
            schedules.start_next_in_line(db, term.machine.gpus, now)
            window = schedules.next_due(db)
            has_due_windows = window is not None and window <= now
            due.append(None if has_due_windows else window)
        choices: list[Choice] = []
        prefetch_queue_ids: set[int] = set()
        machine = term.machine
        if not (runner or machine.slots):
            machine = structs.replace(machine, slots=settings.supervisor.local_slots)
        checks = HealthChecks(db, settings, term.home)
        may_start = report.wants_work and is_serving
        if may_start and not runner:
            checks.add_due(now)
        if may_start and (held or heads.any_waiting(db)):
            dispatch = Dispatch(db, machine, settings, held, report, runner, now, checks.stored)
            on_hold = self._full_disks.workflow_ids(now)
            only = None if term.duty is Duty.ALL else lease.attended(db)
            choices, prefetch_queue_ids = dispatch.choose(
                closed, only, on_hold, review.paused_queues
            )
            due.append(dispatch.gates.next_pace())
        launches, calls = claim(db, choices, term.home, not machine.slots, runner_id, now)
        launches = checks.with_commands(launches)
        checks.drop_events()
        if len(launches) < len(choices):  # Some failed before they began, which leaves room.
            due.append(now)
        stop = [Stop(one.attempt_row_id, one.stop, one.stop_at_once) for one in held if one.stop]
        orders = Orders(
            launches, prefetch_queue_ids, stop, min(filter(None, due)) - now, report.serial
        )
        if runner:
            return Round(
                _for_runner(db, runner, report, held, closed, orders, now), calls, closed, {}, False
            )
        is_news = store_notifications(db, settings) or has_questions
        has_lookups = is_serving and cache.due(db, 1)
        return Round(orders, calls, closed, circuits, is_news, has_due_windows, bool(has_lookups))

    def _is_sweep_due(self, now: float) -> bool:
        """Return whether to settle every workflow, for what leaves no event, such as a deletion."""
        if is_due := abs(now - self._swept_at) >= _TICK:
            self._swept_at = now
        return is_due

    def _fence(self, db: Transaction, report: Report, settings: Settings, now: float) -> bool:
        """Renew the lease or session, or raise LeaseLost. Return whether jobs may be claimed."""
        term = self._term
        if term.runner:
            runners.renew(db, term.runner.id, term.epoch, now)
            if report.faults:
                mark(db, settings, runner_circuit(term.runner.id), False)
            return True
        held = lease.renew(db, term.epoch, now, settings.supervisor.lease_secs)
        return term.duty is not Duty.NOBODY and not held.is_draining()


def _for_runner(
    db: Transaction,
    runner: Offer,
    report: Report,
    held: list[OpenAttempt],
    closed: list[Closed],
    orders: Orders,
    now: float,
) -> Orders:
    """Add to a runner's orders: stop replaced attempts, and leave if there is no use in staying."""
    if runner.allocation and any(one.outcome.cause is not Cause.LOST for one in closed):
        allocations.note_work(db, runner.allocation)
    # These attempts were closed as lost while the runner was disconnected, yet it still runs them.
    replaced = report.running.keys() - {one.attempt_row_id for one in held}
    stop = [*orders.stop, *(Stop(attempt_row_id, Cause.LOST, True) for attempt_row_id in replaced)]
    is_over = bool(runner.workflow_id) and not workflows.is_going(db, runner.workflow_id or 0)
    is_useless = bool(runner.allocation) and runners.has_only_bad_hosts(db, runner, now)
    return structs.replace(orders, stop=stop, is_dismissed=is_over or is_useless)
