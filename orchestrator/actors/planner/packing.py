"""Chooses the ready jobs that fit the free resources."""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping

from msgspec import Struct

from orchestrator.actors.machine import Machine
from orchestrator.actors.planner.gates import Gates
from orchestrator.actors.planner.lines import Backlog, Lines
from orchestrator.store.queries.heads import Size
from orchestrator.store.queries.queues import Candidate, Queue
from protocol.records import Renamable


class Choice(Renamable, frozen=True):
    """A job that has been chosen to start, or to be prefetched."""

    queue: Queue
    job_id: int
    gpus: str = ""
    is_prefetched: bool = False
    is_prefetched_dependant: bool = False  # It is prefetched, and depends on the previous choice.


class _Reservation(Struct, frozen=True):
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
        self.families: dict[int, list[Queue]] = defaultdict(list)  # Jobs running or chosen.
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
        self._waiting: dict[int, list[Queue]] = defaultdict(list)  # The heads, by workflow.
        self._lines = Lines({}, None)
        for queue, gpus in running:
            self._occupy(queue, gpus)

    def choose(
        self, ready: Mapping[Queue, Iterator[Candidate]], backlog: Backlog | None = None
    ) -> list[Choice]:
        """Return the jobs that start now, taking them from the front of each queue.

        `ready` must have every queue that needs no CPU. Others are read from the `backlog` until
        there is no room left. A runner with GPUs serves the jobs that need them first, and lends
        their room to no other.
        """
        if not (self._is_runner and self._machine.gpus):
            return self._take_turns(Lines(ready, backlog), Size())
        with_gpus = {queue: jobs for queue, jobs in ready.items() if queue.num_gpus}
        chosen = self._take_turns(Lines(with_gpus, backlog), Size(least_gpus=1))
        self._reserved_by.clear()
        self._waiting.clear()
        others = {queue: jobs for queue, jobs in ready.items() if not queue.num_gpus}
        return chosen + self._take_turns(Lines(others, backlog), Size(gpus=0))

    def _take_turns(self, lines: Lines, kind: Size) -> list[Choice]:
        self._lines = lines
        known = lines.first_turns(self._by_workflow, with_own_slots=not self._is_runner)
        turns = sorted((self._by_workflow[w], last_turn, w) for last_turn, w in known)
        waiting: list[Queue] = []  # The heads of the other workflows that could start nothing.

        def room_for_idle() -> Size | None:
            room = self._room_after(waiting, kind)
            return room and room._replace(gpus=kind.gpus)  # Each workflow has GPUs of its own.

        others = lines.other_turns(room_for_idle)
        chosen: list[Choice] = []
        latest = None  # The one of the others whose turn it is, until it starts a job or cannot.
        while True:
            if latest is None and (turn := next(others, None)):
                heapq.heappush(turns, (0, *turn))
                latest = turn[1]
            if not turns:
                return chosen
            _, last_turn, workflow = heapq.heappop(turns)
            if found := lines.pop(workflow, self._room_after(self._waiting[workflow], kind)):
                if choice := self._try(*found):
                    chosen.append(choice)
                    lines.advance(choice.queue)
                heapq.heappush(turns, (self._by_workflow[workflow], last_turn, workflow))
            if workflow == latest and (not found or self._by_workflow[workflow]):
                waiting += () if found else self._waiting[workflow]
                latest = None

    def _room_after(self, waiting: list[Queue], kind: Size) -> Size | None:
        """Return the largest job still worth reading after these found no room, or None for none.

        The first few jobs are all tried, because they reserve room and may borrow it. Any later
        one must fit what is neither used nor reserved.
        """
        if not waiting:
            return kind
        machine, free = self._machine, self._free(last := waiting[-1])
        scarce = "slots" if machine.slots else "cpus"
        if free[scarce] <= 0 or self._is_at_its_limit(last):
            return None
        if len(waiting) <= 2 * self._most_overtakers:
            return kind
        left = {name: max(0, n - self._reserved[name]) for name, n in free.items()}
        if machine.slots or not left[scarce]:
            return kind if left[scarce] else None
        # A job that asks for more than the machine has may run on it alone.
        return kind._replace(
            cpus=left["cpus"] if left["cpus"] < machine.cpus else math.inf,
            memory=left["memory"] if left["memory"] < machine.memory else math.inf,
            gpus=min(kind.gpus, left["gpus"]),
        )

    def has_rival(self, queue: Queue) -> bool:
        """Return whether another queue is waiting for the room that this one's jobs will free."""
        family = queue.family
        return any(_pool(other) == _pool(queue) and other.family != family for other in self.heads)

    def next_in_line(self, queue: Queue) -> Iterator[tuple[Queue, Candidate]]:
        """Yield the waiting jobs, in order, for as long as each could replace one of this family.

        A worker may start any of them after any other, so each must fit an equal share of the
        memory that other jobs leave.
        """
        family, most = queue.family, math.inf
        if "memory" in self._demand(queue):
            held = [self._demand(one)["memory"] for one in self.families[family]]
            most = (self._free(queue)["memory"] + sum(held)) // len(held)
            if max(held) > most:
                return
        for waiting in self._waiting.pop(queue.workflow_id, ()):
            self._lines.put(waiting, self.heads[waiting])
        while found := self._lines.pop(queue.workflow_id, Size()):
            other = found[0]
            if other is not queue and (other.family != family or other.memory > most):
                return
            yield found
            self._lines.advance(queue := other)

    def has_room(self, queue: Queue, head: Candidate) -> bool:
        """Return whether the job fits in the resources that are neither used nor reserved."""
        if queue.is_for_actions:
            return True
        if self._is_at_its_limit(queue):
            return False
        free, lent = self._free(queue), Counter[str]()
        for one in self._reserved_by[queue.workflow_id, head.priority][-self._most_overtakers :]:
            if head.job_id - one.job_id <= self._most_overtakers:
                lent.update(one.room)
        demand = self._demand(queue).items()
        return all(n <= free[kind] - self._reserved[kind] + lent[kind] for kind, n in demand if n)

    def _is_at_its_limit(self, queue: Queue) -> bool:
        return self._by_workflow[queue.workflow_id] >= (queue.max_parallel or math.inf)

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
            self._waiting[queue.workflow_id].append(queue)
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
        self.families[queue.family].append(queue)
        self._by_workflow[queue.workflow_id] += 1
        self._holders[queue.id] = self._demand(queue)
        self._used.update(self._holders[queue.id])
        self._used_gpus.update(gpus.split(","))


def _pool(queue: Queue) -> int | None:
    return None if queue.max_parallel is None else queue.workflow_id
