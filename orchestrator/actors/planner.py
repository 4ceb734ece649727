"""The actor that answers each report with orders.

One round is one transaction: it records what ended, settles what follows, and claims what is next.
That is one sync to disk however many jobs it covers.
"""

import logging
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice, takewhile

import trio

from orchestrator.actors.launching import build_launch, log_paths
from orchestrator.actors.machine import Machine
from orchestrator.actors.packing import Choice, Packer, is_packed
from orchestrator.actors.recording import record
from orchestrator.store import claiming, lease
from orchestrator.store.advancing import advance
from orchestrator.store.attempts import OpenAttempt
from orchestrator.store.claiming import Candidate, Queue
from orchestrator.store.database import Store
from orchestrator.store.rows import Transaction
from protocol.errors import StoreUnavailable
from protocol.messages import Launch, Orders, Report, Stop

log = logging.getLogger(__name__)

_TICK = 1.0
_BRIEF = 0.1  # A job shorter than this would spend much of its slot waiting for a round.
_MOST_SPARES = 96


@dataclass(frozen=True)
class Term:
    """One supervisor's time in charge."""

    home: str
    epoch: int
    lease_secs: float
    machine: Machine


async def run_planner(
    store: Store,
    term: Term,
    reports: trio.MemoryReceiveChannel[Report],
    executor: trio.MemorySendChannel[Orders],
) -> None:
    async for report in reports:
        await executor.send(await _persist(store, term, report))


async def _persist(store: Store, term: Term, report: Report) -> Orders:
    complaint = None
    while True:
        try:
            return await store.write(lambda db: plan_round(db, term, report, time.time()))
        except StoreUnavailable as error:
            if str(error) != complaint:
                complaint = str(error)
                log.error("Starting nothing new for now. %s", complaint)
            await trio.sleep(_TICK)


def plan_round(db: Transaction, term: Term, report: Report, now: float) -> Orders:
    lease.renew(db, term.epoch, now, term.lease_secs)
    held, ended = record(db, report, now)
    advance(db, now)
    due = claiming.end_backoffs(db, now)
    stop = [Stop(one.ticket, one.stop, one.stop_at_once) for one in held if one.stop]
    within = min(_TICK, term.lease_secs / 4, _TICK if due is None else due - now)
    if not report.wants_work:
        return Orders([], [], {}, stop, within)
    brief = Counter(
        attempt.queue_id
        for attempt, outcome in ended
        if outcome.cause is None and outcome.ended_at - outcome.started_at < _BRIEF
    )
    return Orders(*_Claims(db, term, now).make(report, held, brief), stop, within)


class _Claims:
    def __init__(self, db: Transaction, term: Term, now: float) -> None:
        self._db = db
        self._term = term
        self._now = now

    def make(
        self, report: Report, held: list[OpenAttempt], brief: Counter[int]
    ) -> tuple[list[Launch], list[Launch], dict[int, int]]:
        """Return what starts now, what is claimed ahead, and the lanes that may take the latter."""
        queues = {q.id: q for q in claiming.queues(self._db, {one.queue_id for one in held})}
        running = [(queues[one.queue_id], one.gpus) for one in held if one.ticket in report.running]
        spares = Counter(one.queue_id for one in held if one.ticket not in report.running)
        stopping = {one.queue_id for one in held if one.stop}
        ready = {q: claiming.candidates(self._db, q.id) for q in self._served(queues)}

        packer = Packer(self._term.machine, running)
        starts = packer.choose(ready)
        ahead: list[Choice] = []
        lanes = {}
        for queue, rest in ready.items():
            if not packer.widths[queue.id] or queue.id in stopping or packer.has_rival(queue):
                continue
            lanes[queue.id] = packer.widths[queue.id]
            wanted = min(_MOST_SPARES, 4 * brief[queue.id]) - spares[queue.id]
            if wanted > 0 and queue in packer.heads and not queue.num_gpus:
                ahead += self._spares(queue, chain([packer.heads[queue]], rest), wanted)
        launches = self._claim([*starts, *ahead])
        return launches[: len(starts)], launches[len(starts) :], lanes

    def _served(self, queues: dict[int, Queue]) -> Iterator[Queue]:
        attended = lease.attended(self._db)
        for queue in queues.values():
            if not queue.may_start or queue.workflow_id not in attended:
                continue
            if is_packed(queue) and (shortfall := self._term.machine.shortfall(queue)):
                claiming.refuse(self._db, queue.id, shortfall)
                advance(self._db, self._now)
            else:
                yield queue

    def _spares(self, queue: Queue, jobs: Iterator[Candidate], wanted: int) -> list[Choice]:
        # A job of higher priority could be unblocked at any moment, and must not find these ahead.
        bar = claiming.top_blocked_priority(self._db, queue.workflow_id)
        allowed = takewhile(lambda job: bar is None or job.priority >= bar, jobs)
        return [Choice(queue, job.job_id) for job in islice(allowed, wanted)]

    def _claim(self, choices: list[Choice]) -> list[Launch]:
        if not choices:
            return []
        db = self._db
        jobs = claiming.claim(db, [choice.job_id for choice in choices])
        workflows = {choice.queue.workflow_id for choice in choices}
        environments = {one: claiming.environment(db, one) for one in workflows}
        launches, turns = [], {}
        for choice in choices:
            job = jobs[choice.job_id]
            ticket = claiming.open_attempt(db, job, choice.gpus, log_paths(job), self._now)
            turns[job.workflow_id] = ticket
            environment = environments[job.workflow_id]
            launches.append(build_launch(job, ticket, choice.gpus, environment, self._term.home))
        claiming.note_turns(db, turns)
        return launches
