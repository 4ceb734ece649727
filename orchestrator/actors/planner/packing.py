"""Chooses the ready jobs that fit the free resources. It does not touch the database."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from orchestrator.actors.machine import Machine
from orchestrator.actors.planner.gates import Gates
from orchestrator.store.queries.queues import Candidate, Queue


@dataclass(frozen=True)
class Choice:
    """A job that has been chosen to start, or to be prefetched."""

    queue: Queue
    job_id: int
    gpus: str = ""
    is_prefetched: bool = False
    is_prefetched_dependant: bool = False  # It is prefetched, and depends on the previous choice.


@dataclass(frozen=True)
class _Reservation:
    job_id: int
    room: dict[str, int]


class Packer:
    """Fits ready jobs into a machine's free resources.

    The workflow with the fewest running jobs goes first, and within it the highest priority.
    """

    def __init__(
        self,
        machine: Machine,
        gates: Gates,
        running: Iterable[tuple[Queue, str]],
        elsewhere: Mapping[int, int],
        is_runner: bool,
    ) -> None:
        self.widths: Counter[int] = Counter()  # Jobs running or chosen, by queue.
        self.heads: dict[Queue, Candidate] = {}  # The first job of each queue that has to wait.
        self._machine = machine
        self._gates = gates
        self._by_workflow = Counter(elsewhere)
        self._is_runner = is_runner
        self._used: Counter[str] = Counter()
        self._used_gpus: set[str] = set()
        # A job that is first in line but does not fit reserves room, or small jobs could starve it.
        # Only the next few jobs of the same workflow and priority may use that room meanwhile.
        self._reserved: Counter[str] = Counter()
        self._reserved_by: dict[tuple[int, int], list[_Reservation]] = defaultdict(list)
        self._most_overtakers = machine.slots or machine.cpus
        self._holders: dict[int, dict[str, int]] = {}  # What each running job holds, by queue id.
        for queue, gpus in running:
            self._occupy(queue, gpus)

    def choose(self, ready: Mapping[Queue, Iterator[Candidate]]) -> list[Choice]:
        """Return the jobs that start now, taking them from the front of each queue.

        A runner with GPUs serves the jobs that need them first, and lends their room to no other.
        """
        if not (self._is_runner and self._machine.gpus):
            return self._take_turns(ready)
        chosen = self._take_turns({queue: jobs for queue, jobs in ready.items() if queue.num_gpus})
        self._reserved_by.clear()
        return chosen + self._take_turns({q: jobs for q, jobs in ready.items() if not q.num_gpus})

    def _take_turns(self, ready: Mapping[Queue, Iterator[Candidate]]) -> list[Choice]:
        lines: dict[int, list[tuple[int, int, Queue, Candidate]]] = defaultdict(list)

        def line_up(queue: Queue) -> None:
            if head := next(ready[queue], None):
                heapq.heappush(lines[queue.workflow_id], (-head.priority, head.job_id, queue, head))

        for queue in ready:
            line_up(queue)
        turns = sorted((self._by_workflow[w], line[0][2].last_turn, w) for w, line in lines.items())
        chosen = []
        while turns:
            _, last_turn, workflow = heapq.heappop(turns)
            *_, queue, head = heapq.heappop(lines[workflow])
            if choice := self._try(queue, head):
                chosen.append(choice)
                line_up(queue)
            if lines[workflow]:
                heapq.heappush(turns, (self._by_workflow[workflow], last_turn, workflow))
        return chosen

    def has_rival(self, queue: Queue) -> bool:
        """Return whether another queue is waiting for the room that this one's jobs will free."""
        return any(other != queue and _pool(other) == _pool(queue) for other in self.heads)

    def has_room(self, queue: Queue, head: Candidate) -> bool:
        """Return whether the job fits in the resources that are neither used nor reserved."""
        if queue.is_for_actions:
            return True
        if queue.max_parallel and self._by_workflow[queue.workflow_id] >= queue.max_parallel:
            return False
        free, lent = self._free(queue), Counter[str]()
        for one in self._reserved_by[queue.workflow_id, head.priority][-self._most_overtakers :]:
            if head.job_id - one.job_id <= self._most_overtakers:
                lent.update(one.room)
        demand = self._demand(queue).items()
        return all(n <= free[kind] - self._reserved[kind] + lent[kind] for kind, n in demand if n)

    def _free(self, queue: Queue) -> dict[str, int]:
        return {
            "cpus": self._machine.cpus - self._used["cpus"],
            "memory": self._machine.memory - self._used["memory"],
            "gpus": len(self._free_gpus(queue)),
            "slots": (self._machine.slots or 0) - self._used["slots"],
        }

    def _room_to_reserve(self, queue: Queue) -> dict[str, int]:
        """Return a waiting job's demand, less what is sure to be freed before it can start.

        It cannot start until a job that holds what it lacks has ended, and that job frees its
        other resources too. Room beyond this can be used without delaying it.
        """
        demand, free = self._demand(queue), self._free(queue)
        freed: Counter[str] = Counter()
        for lacking in (kind for kind, n in demand.items() if n > free[kind]):
            holders = [one for one in self._holders.values() if one.get(lacking)]
            freed |= Counter(
                {kind: min((one.get(kind, 0) for one in holders), default=0) for kind in demand}
            )
        return {kind: max(0, n - freed[kind]) for kind, n in demand.items()}

    def _try(self, queue: Queue, head: Candidate) -> Choice | None:
        if self._gates.obstacle(queue):
            return None
        demand = self._demand(queue)
        if not self.has_room(queue, head):
            self.heads[queue] = head
            room = self._room_to_reserve(queue)
            self._reserved.update(room)
            equals = self._reserved_by[queue.workflow_id, head.priority]
            equals.append(_Reservation(head.job_id, room))
            return None
        gpus = ",".join(self._free_gpus(queue)[: demand.get("gpus", 0)])
        self._occupy(queue, gpus)
        self._gates.admit(queue)
        return Choice(queue, head.job_id, gpus)

    def _free_gpus(self, queue: Queue) -> list[str]:
        offered = self._machine.gpus if self._is_runner else queue.gpus.split(",")
        return [gpu for gpu in offered if gpu and gpu not in self._used_gpus]

    def _demand(self, queue: Queue) -> dict[str, int]:
        if queue.max_parallel and not self._is_runner:  # It has slots of its own.
            return {}
        if queue.num_nodes > 1 and self._is_runner:  # It gets its nodes to itself.
            return {"cpus": self._machine.cpus, "slots": self._machine.slots or 0}
        if self._machine.slots:
            return {"slots": 1}
        # The job fitted when its workflow started. If this supervisor has less room, it runs alone.
        return {
            "cpus": min(queue.num_cpus, self._machine.cpus),
            "memory": min(queue.memory, self._machine.memory),
            "gpus": queue.num_gpus,
        }

    def _occupy(self, queue: Queue, gpus: str) -> None:
        self.widths[queue.id] += 1
        self._by_workflow[queue.workflow_id] += 1
        self._holders[queue.id] = self._demand(queue)
        self._used.update(self._holders[queue.id])
        self._used_gpus.update(gpus.split(","))


def _pool(queue: Queue) -> int | None:
    return None if queue.max_parallel is None else queue.workflow_id
