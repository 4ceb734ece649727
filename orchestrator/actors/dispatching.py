"""The second half of a round: which jobs start now, and which are claimed ahead as spares."""

from collections import Counter
from collections.abc import Collection, Iterator
from itertools import chain, islice, takewhile

from orchestrator.actors.machine import Machine
from orchestrator.actors.packing import Choice, Packer, is_packed
from orchestrator.store import claiming, lease
from orchestrator.store.advancing import advance
from orchestrator.store.attempts import OpenAttempt
from orchestrator.store.claiming import Candidate, Queue
from orchestrator.store.rows import Transaction
from orchestrator.worker.link import BRIEF
from protocol.messages import Outcome

_ROUNDS_AHEAD = 3  # Spares are stocked for this many rounds like the last.
_MOST_SPARES = 64  # For each running job.


class Dispatch:
    def __init__(
        self,
        db: Transaction,
        machine: Machine,
        held: list[OpenAttempt],
        running: Collection[int],
        now: float,
    ) -> None:
        self._db = db
        self._machine = machine
        self._now = now
        self._queues = {q.id: q for q in claiming.queues(db, {one.queue_id for one in held})}
        self._running = [one for one in held if one.ticket in running]
        self._spares = [one for one in held if one.ticket not in running]
        self._stopping = {one.queue_id for one in held if one.stop}

    def choose(self, ended: list[tuple[OpenAttempt, Outcome]]) -> tuple[list[Choice], set[int]]:
        """Return the choices, and the lanes whose spares may still start."""
        ready = {queue: self._candidates(queue) for queue in self._served()}
        packer = Packer(self._machine, ((self._queues[a.queue_id], a.gpus) for a in self._running))
        choices = packer.choose(ready)
        lanes = [q for q in ready if q.id not in self._stopping and not packer.has_rival(q)]

        brief = Counter(
            attempt.queue_id
            for attempt, outcome in ended
            if outcome.cause is None and outcome.ended_at - outcome.started_at < BRIEF
        )
        stock = Counter(one.queue_id for one in self._spares)
        for queue in lanes:
            most = min(_MOST_SPARES * packer.widths[queue.id], _ROUNDS_AHEAD * brief[queue.id])
            if most > stock[queue.id] and queue in packer.heads and not queue.num_gpus:
                spares = self._ahead(queue, packer.heads[queue], ready[queue])
                choices += islice(spares, most - stock[queue.id])
        return choices, {queue.id for queue in lanes}

    def _served(self) -> Iterator[Queue]:
        attended = lease.attended(self._db)
        for queue in self._queues.values():
            if not queue.may_start or queue.workflow_id not in attended:
                continue
            if is_packed(queue) and (shortfall := self._machine.shortfall(queue)):
                claiming.refuse(self._db, queue.id, shortfall)
                advance(self._db, self._now)
            else:
                yield queue

    def _candidates(self, queue: Queue) -> Iterator[Candidate]:
        """No job overtakes a spare of higher priority, which is soon started or handed back."""
        jobs = claiming.candidates(self._db, queue.id)
        spares = (one.priority for one in self._spares if one.workflow_id == queue.workflow_id)
        bar = max(spares, default=None)
        return jobs if bar is None else takewhile(lambda job: job.priority >= bar, jobs)

    def _ahead(self, queue: Queue, head: Candidate, rest: Iterator[Candidate]) -> Iterator[Choice]:
        """Spares run in no fixed order, so they are equals, and outrank nothing that is to come."""
        blocked = claiming.top_blocked_priority(self._db, queue.workflow_id)
        others = (one.priority for one in self._spares if one.queue_id == queue.id)
        if (blocked is None or blocked <= head.priority) and all(
            p == head.priority for p in others
        ):
            equals = takewhile(lambda job: job.priority == head.priority, chain([head], rest))
            yield from (Choice(queue, job.job_id, is_spare=True) for job in equals)
