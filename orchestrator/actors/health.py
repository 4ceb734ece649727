"""The health tracker: the only writer of breakers, apart from a reset by hand.

The planner's transaction calls `count`, so that an outcome and its mark on a breaker are stored
together, and no job slips past a circuit in between. The actor takes what comes at other times:
this machine's faults, and the end of a cooldown.
"""

import logging
import math
import time
from contextlib import suppress

import trio

from config.loading import LiveSettings
from config.settings import RUNNER, Settings, runner_circuit
from orchestrator.actors.executor.adoption import REBOOTED
from orchestrator.store.agents import health
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.lifecycle import Closed
from orchestrator.store.service import lease
from protocol.agents import ErrorClass, Health
from protocol.errors import StoreUnavailable
from protocol.messages import HostFault, Message, Nudge
from protocol.status import Cause
from resilience.breaker import Breaker, Circuit
from resilience.retry import RetryPolicy

log = logging.getLogger(__name__)

_LONGEST_COOLDOWN_MS = 3_600_000
_UNTRIED = Circuit()
_SAY_NOTHING_OF_THE_SERVICE = (Cause.LOST, Cause.CANCELED, Cause.INTERRUPTED)


class Changed(Message, frozen=True):
    """These circuits have been committed."""

    circuits: dict[str, Circuit]


class HealthTracker:
    def __init__(self, store: Store, epoch: int, settings: LiveSettings) -> None:
        self.inbox, self._letters = trio.open_memory_channel[Changed | HostFault](64)
        self._store = store
        self._epoch = epoch
        self._settings = settings
        self._lost_under: set[int] = set()  # Jobs that have lost a worker since one last ended.
        self._open: dict[str, float] = {}

    async def run(self, executor: trio.MemorySendChannel[Nudge]) -> None:
        self._note(await self._store.read(health.circuits))
        while True:
            now = time.time()
            waits = (until - now for until in self._open.values() if until > now)
            with trio.move_on_after(min(waits, default=math.inf)) as cooldown:
                letter = await self._letters.receive()
            if cooldown.cancelled_caught:
                await executor.send(Nudge())  # The probe may go.
            elif isinstance(letter, Changed):
                self._note(letter.circuits)
            else:
                with suppress(StoreUnavailable):  # A full disk is a likely fault.
                    self._note(await self._store.write(self._count_fault, self._settings.current()))

    def count(
        self, db: Transaction, closed: list[Closed], settings: Settings, now: float
    ) -> dict[str, Circuit]:
        """Mark each outcome on the breakers that it passed. Return those that changed."""
        if not closed:
            return {}
        marks = _Marks(db, settings, now)
        for one in closed:
            self._mark_runner(marks, one)
            if one.outcome.cause not in _SAY_NOTHING_OF_THE_SERVICE:
                _mark_services(marks, one)
        return marks.changed

    def _mark_runner(self, marks: "_Marks", one: Closed) -> None:
        name = runner_circuit(one.attempt.runner_id)
        if one.outcome.cause is Cause.LOST:
            # One job that keeps killing its worker says nothing against the machine.
            if one.outcome.error != REBOOTED and one.attempt.job_id not in self._lost_under:
                self._lost_under.add(one.attempt.job_id)
                marks.save(name, marks.breaker(name).failed())
        elif marks.circuit(name).health is not Health.HEALTHY:
            self._lost_under.clear()
            marks.save(name, marks.breaker(name).succeeded())

    def _count_fault(self, db: Transaction, settings: Settings) -> dict[str, Circuit]:
        now = time.time()
        lease.renew(db, self._epoch, now, settings.supervisor.lease_secs)
        return mark(db, settings, RUNNER, False)

    def _note(self, circuits: dict[str, Circuit]) -> None:
        for name, circuit in circuits.items():
            was_open = self._open.pop(name, None) is not None
            if circuit.open_until is not None:
                self._open[name] = circuit.open_until
            if was_open != (name in self._open):
                log.info("The circuit %s is %s", name, "closed" if was_open else "open")


def mark(db: Transaction, settings: Settings, name: str, is_success: bool) -> dict[str, Circuit]:
    """For a call that is no job."""
    marks = _Marks(db, settings, time.time())
    breaker = marks.breaker(name)
    marks.save(name, breaker.succeeded() if is_success else breaker.failed())
    return marks.changed


class _Marks:
    def __init__(self, db: Transaction, settings: Settings, now: float) -> None:
        self.settings = settings
        self.changed: dict[str, Circuit] = {}
        self._db = db
        self._now = now
        self._stored = health.circuits(db)

    def circuit(self, name: str) -> Circuit:
        return self.changed.get(name) or self._stored.get(name) or _UNTRIED

    def breaker(self, name: str, grows: bool = False) -> Breaker:
        """A usage limit may last for hours, so its cooldown doubles each time that it is met."""
        gate = self.settings.gate(name)
        growth = RetryPolicy(0, gate.cooldown_ms, max(gate.cooldown_ms, _LONGEST_COOLDOWN_MS))
        cooldown = growth.delay(1 + grows * self.circuit(name).consecutive_failures)
        return Breaker(name, self.circuit(name), gate.failure_threshold, cooldown, self._now)

    def save(self, name: str, circuit: Circuit) -> None:
        if circuit != self.circuit(name):
            health.save(self._db, name, self.circuit(name), circuit)
            self.changed[name] = circuit


def _mark_services(marks: _Marks, one: Closed) -> None:
    """A named circuit counts every failed attempt, and an agent or a profile only a final one."""
    attempt, outcome = one.attempt, one.outcome
    if outcome.agent_error:
        kind = outcome.agent_error.code
    else:
        kind = ErrorClass.TIMEOUT if outcome.cause is Cause.TIMEOUT else ErrorClass.BACKEND_FAILURE
    for name in filter(None, {attempt.agent, attempt.circuit}):
        if outcome.cause is None:
            marks.save(name, marks.breaker(name).succeeded())
        elif kind in marks.settings.gate(name).ignore_codes:
            continue
        elif outcome.met_usage_limit:
            marks.save(name, marks.breaker(name, grows=True).tripped())
        elif (attempt.agent and name == attempt.circuit) or not one.verdict.spends_try:
            marks.save(name, marks.breaker(name).failed())
        elif marks.circuit(name).is_probe(attempt.claimed_at):
            marks.save(name, marks.breaker(name).reopened())
