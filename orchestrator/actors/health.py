"""The health tracker, which makes every change to circuit breakers except a reset or a pause.

The planner calls `count` inside its transaction, so that an outcome and its effect on a breaker are
stored together, and no job starts in between. The actor handles what happens outside a round:
faults of this machine, and the end of a cooldown.
"""

import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress

import trio
from msgspec import Struct, structs

from config.loading import LiveSettings
from config.settings import RUNNER, Settings, runner_circuit
from orchestrator.actors.executor.adoption import REBOOTED
from orchestrator.store.agents import health
from orchestrator.store.agents.health import Recent
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.lifecycle import Closed
from orchestrator.store.service import lease
from protocol.agents import ErrorClass, Health
from protocol.ai_runs import Ending
from protocol.errors import StoreUnavailable
from protocol.messages import HostFault, Message, Nudge
from protocol.status import Cause, WorkKind
from resilience import Circuit, ClassifiedError, Policy, sources
from resilience.classes import classify_outcome

log = logging.getLogger(__name__)

_UNTRIED = Circuit()
_STOPPED = (Cause.CANCELED, Cause.INTERRUPTED)
_UNCOUNTED_CAUSES = (Cause.LOST, *_STOPPED)
_LONGEST_ERROR = 500
_NO_ANSWER = ClassifiedError(ErrorClass.IO)


class Changed(Message, frozen=True):
    """Tells the tracker that changes to these circuits have been committed."""

    circuits: dict[str, Circuit]


class HealthTracker:
    """Counts successes and failures on circuit breakers, and times their cooldowns."""

    def __init__(self, store: Store, epoch: int, settings: LiveSettings) -> None:
        self.inbox, self._messages = trio.open_memory_channel[Changed | HostFault](64)
        self._store = store
        self._epoch = epoch
        self._settings = settings
        self._lost_under: set[int] = set()  # Jobs that lost a worker since the host last recovered.
        self._open: dict[str, float] = {}

    async def run(self, executor: trio.MemorySendChannel[Nudge]) -> None:
        """Count host faults, and wake the executor whenever a cooldown ends."""
        self._note(await self._store.read(health.circuits))
        while True:
            now = time.time()
            waits = (until - now for until in self._open.values() if until > now)
            with trio.move_on_after(min(waits, default=math.inf)) as cooldown:
                message = await self._messages.receive()
            if cooldown.cancelled_caught:
                await executor.send(Nudge())  # A probe job may start now.
            elif isinstance(message, Changed):
                self._note(message.circuits)
            else:
                settings = self._settings.current()
                with suppress(StoreUnavailable):  # A full disk is a likely fault.
                    self._note(await self._store.write(self._count_fault, settings, message.reason))

    def count(
        self, db: Transaction, closed: list[Closed], settings: Settings, now: float
    ) -> dict[str, Circuit]:
        """Count each outcome on the circuits that its job uses. Return those that changed."""
        if not closed:
            return {}
        marks = _Marks(db, settings, now)
        for one in closed:
            self._mark_runner(marks, one)
            if one.attempt.checks:
                if one.outcome.cause not in _STOPPED:
                    marks.record_check(one.attempt.checks, one)
            elif one.outcome.cause not in _UNCOUNTED_CAUSES:
                has_answered = one.outcome.ending is Ending.CHECK_FAILED  # So its tool works.
                error = None if has_answered else classify_outcome(one.outcome)
                for name in filter(None, {one.attempt.agent, one.attempt.circuit}):
                    marks.record(name, error, one)
        marks.save_recent()
        return marks.changed

    def _mark_runner(self, marks: "_Marks", one: Closed) -> None:
        name = runner_circuit(one.attempt.runner_id)
        if one.outcome.cause is Cause.LOST:
            # One job that keeps killing its worker says nothing against the machine.
            if one.outcome.error != REBOOTED and one.attempt.job_id not in self._lost_under:
                self._lost_under.add(one.attempt.job_id)
                marks.record(name, _NO_ANSWER)
        elif marks.circuit(name).health is not Health.HEALTHY:
            self._lost_under.clear()
            marks.record(name, None)

    def _count_fault(self, db: Transaction, settings: Settings, reason: str) -> dict[str, Circuit]:
        now = time.time()
        lease.renew(db, self._epoch, now, settings.supervisor.lease_secs)
        lease.note_fault(db, reason)
        return mark(db, settings, RUNNER, False)

    def _note(self, circuits: dict[str, Circuit]) -> None:
        for name, circuit in circuits.items():
            was_open = self._open.pop(name, None) is not None
            if circuit.open_until is not None:
                self._open[name] = circuit.open_until
            if was_open != (name in self._open):
                log.info("The circuit %s is %s", name, "closed" if was_open else "open")


class StoredCircuit(Struct, frozen=True):
    """A circuit in the database, for `resilience.call` to read and update."""

    store: Store
    name: str

    async def read(self) -> Circuit:
        return await self.store.read(health.circuit, self.name)

    async def update(self, change: Callable[[Circuit], Circuit]) -> None:
        def replace(db: Transaction) -> None:
            old = health.circuit(db, self.name)
            health.save(db, self.name, old, change(old))

        await self.store.write(replace)


def mark(db: Transaction, settings: Settings, name: str, is_success: bool) -> dict[str, Circuit]:
    """Count one success or failure on a circuit, and return the circuit if that changed it."""
    marks = _Marks(db, settings, time.time())
    marks.record(name, None if is_success else _NO_ANSWER)
    return marks.changed


class _Marks:
    """Tracks changes to circuits within one transaction, storing each as it is made.

    Recent calls are stored once, by `save_recent`.
    """

    def __init__(self, db: Transaction, settings: Settings, now: float) -> None:
        self.changed: dict[str, Circuit] = {}
        self._settings = settings
        self._db = db
        self._now = now
        self._stored = health.circuits(db)
        self._recent: dict[str, Recent] = {}

    def circuit(self, name: str) -> Circuit:
        return self.changed.get(name) or self._stored.get(name) or _UNTRIED

    def record(self, name: str, error: ClassifiedError | None, job: Closed | None = None) -> None:
        """Count a success (`error` is None) or a failure, of `job`'s attempt if that is given.

        A named circuit counts every failed attempt. An agent or a profile counts only a final one,
        unless it has a health check.
        """
        began, is_retried, is_named = 0.0, False, False
        if job:
            began, is_retried = job.attempt.claimed_at, job.verdict.spends_own_retry
            is_named = name == job.attempt.circuit and job.attempt.kind is not WorkKind.PROMPT
        policy, old = self._policy(name, is_named), self.circuit(name)
        if not policy.counts(error):
            return
        seen = Recent()
        if job:
            seen, took = self._seen(name), job.outcome.ended_at - job.outcome.started_at
            seen = structs.replace(seen, window=policy.observe(seen.window, old, error, took))
            if error:
                what = self._as_shown(job.error or "")
                seen = Recent(seen.window, what, job.attempt.workflow_id, error.is_usage_limit)
            self._recent[name] = seen
        new = policy.record(
            old, error, self._now, began=began, is_retried=is_retried, recent=seen.window
        )
        self._save(name, old, new)

    def record_check(self, name: str, check: Closed) -> None:
        """Apply the outcome of a health check, as of when it ended, which may be long ago."""
        old, ended_at = self.circuit(name), min(self._now, check.outcome.ended_at)
        new = self._policy(name).record_check(old, check.outcome.cause is None, ended_at)
        if new != old:
            seen = self._seen(name)
            what = self._as_shown(check.error) if check.error else seen.last_error
            self._recent[name] = Recent(seen.window.restarted(), what, seen.workflow_id)
            self._save(name, old, new)

    def save_recent(self) -> None:
        for name, seen in self._recent.items():
            health.save_recent(self._db, name, seen)

    def _policy(self, name: str, is_named: bool = False) -> Policy:
        return sources.for_circuit(name, self._settings.gate(name), is_named)

    def _seen(self, name: str) -> Recent:
        return self._recent.get(name) or health.recent(self._db, name)

    def _as_shown(self, error: str) -> str:
        return self._settings.scrubbed(error)[:_LONGEST_ERROR]

    def _save(self, name: str, old: Circuit, new: Circuit) -> None:
        if new != old:
            health.save(self._db, name, old, new, self._recent.get(name))
            self.changed[name] = new
