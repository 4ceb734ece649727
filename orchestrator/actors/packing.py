"""Chooses which ready jobs start now. It is pure: it reads queues and returns choices."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from orchestrator.actors.machine import Machine
from orchestrator.store.claiming import Candidate, Queue


@dataclass(frozen=True)
class Choice:
    queue: Queue
    job_id: int
    gpus: str = ""
    is_spare: bool = False


class Packer:
    """The workflow with the fewest running jobs goes first, and within it the highest priority."""

    def __init__(self, machine: Machine, running: Iterable[tuple[Queue, str]]) -> None:
        self.widths: Counter[int] = Counter()  # Jobs running or chosen, by queue.
        self.heads: dict[Queue, Candidate] = {}  # The first job of each queue that has to wait.
        self._by_workflow: Counter[int] = Counter()
        self._cpus = machine.cpus
        self._memory = machine.memory
        self._gpus = list(machine.gpus)
        for queue, gpus in running:
            self._occupy(queue, gpus)

    def choose(self, ready: Mapping[Queue, Iterator[Candidate]]) -> list[Choice]:
        chosen = []
        heads = {queue: head for queue, jobs in ready.items() if (head := next(jobs, None))}
        while heads:
            queue = min(heads, key=lambda queue: self._rank(queue, heads[queue]))
            head = heads.pop(queue)
            if not self._fits(queue, head):
                self.heads[queue] = head
                continue
            gpus = ",".join(self._gpus[: queue.num_gpus]) if is_packed(queue) else ""
            self._occupy(queue, gpus)
            chosen.append(Choice(queue, head.job_id, gpus))
            if following := next(ready[queue], None):
                heads[queue] = following
        return chosen

    def has_rival(self, queue: Queue) -> bool:
        """Whether another queue waits for the room that this one's jobs will free."""
        return any(other != queue and _pool(other) == _pool(queue) for other in self.heads)

    def _rank(self, queue: Queue, head: Candidate) -> tuple[int, ...]:
        running = self._by_workflow[queue.workflow_id]
        return running, queue.last_turn, queue.workflow_id, -head.priority, head.job_id

    def _fits(self, queue: Queue, head: Candidate) -> bool:
        if queue.is_for_actions:
            return True
        if queue.max_parallel is not None:
            return self._by_workflow[queue.workflow_id] < queue.max_parallel
        # A job that came first and has to wait keeps its claim, or small jobs could starve it.
        # Only its equals in its own workflow may use the room meanwhile.
        ahead = [
            other
            for other, waiting in self.heads.items()
            if is_packed(other)
            and (other.workflow_id != queue.workflow_id or waiting.priority > head.priority)
        ]
        room = (
            (queue.num_cpus, self._cpus - sum(other.num_cpus for other in ahead)),
            (queue.memory, self._memory - sum(other.memory for other in ahead)),
            (queue.num_gpus, len(self._gpus) - sum(other.num_gpus for other in ahead)),
        )
        return all(asked <= max(free, 0) for asked, free in room)

    def _occupy(self, queue: Queue, gpus: str) -> None:
        self.widths[queue.id] += 1
        self._by_workflow[queue.workflow_id] += 1
        if is_packed(queue):
            self._cpus -= queue.num_cpus
            self._memory -= queue.memory
        self._gpus = [gpu for gpu in self._gpus if gpu not in gpus.split(",")]


def is_packed(queue: Queue) -> bool:
    """A workflow with -j has slots of its own, and takes no account of resources."""
    return queue.max_parallel is None


def _pool(queue: Queue) -> int | None:
    return None if is_packed(queue) else queue.workflow_id
