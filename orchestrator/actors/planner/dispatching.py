"""The second half of a round: chooses which jobs start now, and which are prefetched.

A prefetched job is claimed early and sent to a busy worker, which starts it as soon as it is free.
"""

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping
from itertools import islice, takewhile

from config.settings import Settings
from orchestrator.actors.machine import Machine
from orchestrator.actors.planner.gates import Gates, services
from orchestrator.actors.planner.lines import Backlog, Jobs
from orchestrator.actors.planner.packing import Choice, Packer
from orchestrator.actors.planner.routing import serves
from orchestrator.store import lifecycle
from orchestrator.store.agents import health, standing
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph import fallbacks
from orchestrator.store.lifecycle import Closed, StoredCheck
from orchestrator.store.queries import attempts, heads, queues
from orchestrator.store.queries.attempts import OpenAttempt
from orchestrator.store.queries.queues import Candidate, Queue
from orchestrator.worker.link import BRIEF
from protocol.agents import AgentError, ErrorClass, unavailable
from protocol.cluster import Offer
from protocol.messages import Report

_ROUNDS_AHEAD = 3  # Prefetch enough jobs for this many rounds like the last one.
_MOST_SECS_AHEAD = 0.15  # Of work for each running job, besides one job.
_MOST_PREFETCHED = 128  # For each running job.
_LONGEST_CHAIN = 40


class Dispatch:
    """Chooses the jobs for one host in one round."""

    def __init__(
        self,
        db: Transaction,
        machine: Machine,
        settings: Settings,
        held: list[OpenAttempt],
        report: Report,
        runner: Offer | None,
        now: float,
        checks: Mapping[str, StoredCheck] | None = None,
    ) -> None:
        runner_id, running = runner.id if runner else None, report.running
        self._elsewhere, gated = attempts.elsewhere(db, runner_id)
        circuits, paces = health.circuits(db), health.paces(db)
        passing = [one for one in held if one.attempt_row_id in running or one.agent or one.circuit]
        self._circuits = circuits
        self._checks = checks or {}
        self._runner = runner
        self._seconds_left = report.seconds_left
        self._db = db
        self._settings = settings
        self._machine = machine
        self._now = now
        self._queues: dict[int, Queue] = {}  # Those read so far, as they are stored.
        self._held = held
        self.gates = Gates(
            settings,
            circuits,
            paces,
            [*passing, *gated],
            now,
            runner_id,
            lambda: standing.of_profiles(db, circuits, now),
            runner.host if runner else None,
        )
        self._running = [one for one in held if one.attempt_row_id in running]
        self._prefetched = [one for one in held if one.attempt_row_id not in running]

    def choose(
        self,
        closed: list[Closed],
        only: set[int] | None,
        on_hold: Container[int] = (),
        paused_queues: Container[int] = (),
    ) -> tuple[list[Choice], set[int]]:
        """Return the chosen jobs, and the families of queues whose prefetched jobs may start.

        `only` names the workflows to serve. None means all of them, except those `on_hold`.
        """

        def as_served(queue: Queue) -> Queue | None:
            self._queues.setdefault(queue.id, queue)
            is_served = (
                queue.may_start
                and (only is None or queue.workflow_id in only or queue.checks)
                and queue.workflow_id not in on_hold
                and queue.id not in paused_queues
                and self._belongs_here(queue)
            )
            return self._routed(queue) if is_served else None

        def open_queue(stored: Queue) -> tuple[Queue, Jobs] | None:
            if queue := as_served(stored):
                opened.append(queue)
                return queue, self._candidates(queue, fewest)
            return None

        in_use = {one.queue_id for one in (*self._held, *(one.attempt for one in closed))}
        self._queues = {queue.id: queue for queue in queues.by_ids(self._db, in_use)}
        packer = Packer(
            self._machine, self.gates, self._holdings(), self._elsewhere, bool(self._runner)
        )
        first = heads.without_cpu(self._db)
        if any(circuit.has_recent_failures for circuit in self._circuits.values()):
            first += heads.with_services(self._db)
        opened = list(filter(None, map(as_served, first)))
        fewest = self._fewest_attempts(opened, packer)
        ready = {queue: self._candidates(queue, fewest) for queue in opened}
        choices = packer.choose(ready, Backlog(self._db, only, open_queue))
        # A fallback is stored only now, so that the jobs that wait can use an agent that is back.
        for choice in choices:
            if choice.queue.service and self._is_diverted(choice.queue):
                fallbacks.send_to(self._db, choice.job_id, choice.queue.service)
        health.save_paces(self._db, self.gates.new_paces)
        self._reject_direct_calls(set(opened) - {choice.queue for choice in choices})
        if self._runner:  # It would see a cancel too late, and could starve other runners.
            return choices, set()

        stopping = {self._queues[one.queue_id].family for one in self._held if one.stop}
        prefetching = {
            family: members[0]
            for family, members in packer.families.items()
            if (queue := as_served(members[0]))
            and not self._is_diverted(queue)
            and family not in stopping
            and self.gates.is_clear(queue)
            and not packer.has_rival(queue)
        }
        return self._with_prefetched(choices, closed, prefetching, packer), set(prefetching)

    def _holdings(self) -> Iterator[tuple[Queue, str]]:
        """Yield the queue and the GPUs of each running job.

        A prefetched job may take its place at any moment, so it holds the memory of the largest.
        """
        largest: dict[int, Queue] = {}
        prefetched = [self._queues[queue_id] for queue_id in {p.queue_id for p in self._prefetched}]
        for queue in sorted(prefetched, key=lambda one: one.memory):
            largest[queue.family] = queue
        for attempt in self._running:
            own = self._queues[attempt.queue_id]
            yield max(own, largest.get(own.family, own), key=lambda one: one.memory), attempt.gpus

    def _with_prefetched(
        self,
        choices: list[Choice],
        closed: list[Closed],
        prefetching: Mapping[int, Queue],
        packer: Packer,
    ) -> list[Choice]:
        """Add to the choices the jobs to prefetch, for the families whose last jobs were brief."""
        families = {queue_id: queue.family for queue_id, queue in self._queues.items()}
        brief = defaultdict(list)
        for one in closed:
            took = one.outcome.ended_at - one.outcome.started_at
            if took < BRIEF and not one.outcome.cause:
                brief[families.get(one.attempt.queue_id)].append(max(took, 1e-4))
        waiting = {queue.family for queue in packer.heads}
        chained = {family: len(brief[family]) for family in prefetching.keys() - waiting}
        found = [
            one for first in choices for one in self._chain(first, chained.get(first.queue.family))
        ]
        for family, queue in prefetching.items():
            if family in waiting and (durations := brief[family]) and not queue.num_gpus:
                stock = [one for one in self._prefetched if families[one.queue_id] == family]
                mean = sum(durations) / len(durations)
                each = min(_MOST_PREFETCHED, 1 + round(_MOST_SECS_AHEAD / mean))
                most = min(each * len(packer.families[family]), _ROUNDS_AHEAD * len(durations))
                jobs = self._prefetchable(queue, packer.next_in_line(queue), stock)
                found += islice(jobs, max(0, most - len(stock)))
        return found

    def _routed(self, queue: Queue) -> Queue:
        return queue if self._awaits_check(queue, queue.service) else self.gates.diverted(queue)

    def _is_diverted(self, queue: Queue) -> bool:
        return queue.service != self._queues[queue.id].service

    def _awaits_check(self, queue: Queue, name: str | None) -> bool:
        """Return whether the queue came after a cooldown, and before the check that follows it.

        That happens when no supervisor was running. Its work would otherwise be turned away from
        a service that may have been well for days.
        """
        check, circuit = self._checks.get(name or ""), self._circuits.get(name or "")
        return bool(
            check
            and circuit
            and check.workflow_id > queue.workflow_id
            and circuit.is_probe(queue.created_at)
        )

    def _belongs_here(self, queue: Queue) -> bool:
        """Return whether the queue's jobs may run on this host."""
        has_slots = self._settings.supervisor.local_slots != 0
        is_local = queue.is_one_off and has_slots and not queue.labels
        if queue.is_for_actions or queue.is_direct or is_local:
            return self._runner is None
        if self._runner is None:
            return has_slots and not (queue.on_slurm or queue.labels)
        return serves(self._db, self._runner, queue)

    def _reject_direct_calls(self, waiting: Iterable[Queue]) -> None:
        """Reject direct calls whose agent is unavailable.

        A workflow's job waits for its agent, but a direct call has a caller who wants an answer
        now.
        """
        for queue in waiting:
            if queue.is_direct and (error := self._refusal(queue)):
                lifecycle.reject_call(self._db, queue.workflow_id, error, self._now)

    def _refusal(self, queue: Queue) -> AgentError | None:
        if queue.agent and (fault := self._settings.fault_of(queue.agent)):
            return AgentError(ErrorClass.IO, f"the supervisor cannot call it: {fault}")
        shut = [
            n for n in services(queue) if self.gates.is_open(n) and not self._awaits_check(queue, n)
        ]
        # Another call may just have become the probe. If so, this one falls back in the next round.
        has_way_out = shut and not self.gates.is_open(
            self.gates.diverted(self._queues[queue.id]).agent or shut[0]
        )
        return unavailable(shut[0]) if shut and not has_way_out else None

    def _fewest_attempts(self, served: list[Queue], packer: Packer) -> dict[str, int]:
        """Return, for each failing service, the lowest attempt number of a job that can start."""
        fewest: dict[str, int] = {}
        for queue in served:
            if not (failing := self.gates.failing_services(queue)) or self.gates.obstacle(queue):
                continue
            head = next(queues.candidates(self._db, queue.id, True, self._seconds_left), None)
            if head and packer.has_room(queue, head):
                for name in failing:
                    fewest[name] = min(head.attempt_id, fewest.get(name, head.attempt_id))
        return fewest

    def _candidates(self, queue: Queue, fewest: dict[str, int]) -> Iterator[Candidate]:
        failing = self.gates.failing_services(queue) & fewest.keys()
        jobs = queues.candidates(self._db, queue.id, bool(failing), self._seconds_left)
        if failing and not queue.is_direct:  # Take turns, so no one job uses up its retries.
            most = min(fewest[name] for name in failing)
            jobs = takewhile(lambda job: job.attempt_id <= most, jobs)
        # Never overtake a prefetched job of higher priority. It soon starts or is handed back.
        prefetched = (
            one.priority for one in self._prefetched if one.workflow_id == queue.workflow_id
        )
        bar = max(prefetched, default=None)
        return jobs if bar is None else takewhile(lambda job: job.priority >= bar, jobs)

    def _chain(self, first: Choice, brief: int | None) -> Iterator[Choice]:
        """Yield the choice and, if recent jobs were brief, the chain of dependants after it."""
        yield first
        queue = first.queue
        if not brief or queue.num_gpus or services(queue):  # A worker cannot judge a call's reply.
            return
        most = min(_LONGEST_CHAIN, _ROUNDS_AHEAD * brief)
        for job_id in islice(queues.chain_after(self._db, queue, first.job_id), most):
            yield Choice(queue, job_id, is_prefetched=True, is_prefetched_dependant=True)

    def _prefetchable(
        self, queue: Queue, waiting: Iterator[tuple[Queue, Candidate]], stock: list[OpenAttempt]
    ) -> Iterator[Choice]:
        """Yield the waiting jobs that may be prefetched.

        Prefetched jobs run in no fixed order. So they must all have the same priority, and no
        blocked job may have a higher one.
        """
        blocked = queues.top_blocked_priority(self._db, queue.workflow_id)
        priorities = {one.priority for one in stock}
        for own, job in waiting:
            priorities.add(job.priority)
            if len(priorities) > 1 or (blocked is not None and blocked > job.priority):
                return
            yield Choice(own, job.job_id, is_prefetched=True)
