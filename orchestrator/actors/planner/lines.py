"""Puts each workflow's ready jobs in line, and reads no more queues than a round gets to."""

import heapq
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping

from msgspec import Struct, field

from orchestrator.store.db.rows import LARGEST_ID, Transaction
from orchestrator.store.queries import heads
from orchestrator.store.queries.heads import Place, Size, Turn
from orchestrator.store.queries.queues import Candidate, Queue

Jobs = Iterator[Candidate]

_FIRST_PAGE = 2
_GROWTH = 8
_START = -LARGEST_ID, 0


class Backlog(Struct, frozen=True):
    """The queues that are still in the database."""

    db: Transaction
    only: Collection[int] | None  # The workflows to serve. None means all of them.
    # It returns the queue as it is to be served, with its jobs, or None if it is not served here.
    open: Callable[[Queue], tuple[Queue, Jobs] | None]


class _Line(Struct):
    firsts: list[tuple[Place, Queue, Candidate]] = []  # A heap.
    unopened: deque[tuple[Place, Queue]] = field(default_factory=deque)
    read_to: Place | None = _START  # None once there is no more to read.
    page: int = _FIRST_PAGE


class Lines:
    """Gives each workflow's jobs by priority and then by id, across all of its queues."""

    def __init__(self, ready: Mapping[Queue, Jobs], backlog: Backlog | None) -> None:
        self._backlog = backlog
        self._lines: dict[int, _Line] = defaultdict(_Line)
        self._jobs: dict[int, Jobs] = {}
        self._turns = {(queue.last_turn, queue.workflow_id) for queue in ready}
        for queue, jobs in ready.items():
            self._jobs[queue.id] = jobs
            self.advance(queue)

    def first_turns(self, busy: Iterable[int], with_own_slots: bool) -> set[Turn]:
        """Return the workflows that must be looked at even if the machine is full."""
        if self._backlog:
            self._turns.update(heads.turns_of(self._backlog.db, busy, with_own_slots))
        return self._turns

    def other_turns(self, room: Callable[[], Size | None]) -> Iterator[Turn]:
        """Yield the other workflows in turn, for as long as there is room for a job of theirs."""
        last, page = _START, _FIRST_PAGE
        while self._backlog and (size := room()):
            found = heads.turns_after(self._backlog.db, last, size, self._backlog.only, page)
            yield from (turn for turn in found if turn not in self._turns and room())
            if len(found) < page:
                return
            last, page = found[-1], page * _GROWTH

    def pop(self, workflow_id: int, room: Size | None) -> tuple[Queue, Candidate] | None:
        """Take the workflow's next job out of line. Its queue's next joins only at `advance`.

        Queues that have not been read yet are passed over unless they fit the `room`.
        """
        line = self._lines[workflow_id]
        while room and self._backlog and self._has_unopened(workflow_id, room):
            if line.firsts and line.firsts[0][0] < line.unopened[0][0]:
                break
            _, stored = line.unopened.popleft()
            if stored.id not in self._jobs and (opened := self._backlog.open(stored)):
                self._jobs[stored.id] = opened[1]
                self.advance(opened[0])
        return heapq.heappop(line.firsts)[1:] if line.firsts else None

    def advance(self, queue: Queue) -> None:
        """Put the queue's next job in line, if it has one."""
        if job := next(self._jobs[queue.id], None):
            self.put(queue, job)

    def put(self, queue: Queue, job: Candidate) -> None:
        place = -job.priority, job.job_id
        heapq.heappush(self._lines[queue.workflow_id].firsts, (place, queue, job))

    def _has_unopened(self, workflow_id: int, room: Size) -> bool:
        line = self._lines[workflow_id]
        if self._backlog and line.read_to and not line.unopened:
            found = heads.queues_after(self._backlog.db, workflow_id, line.read_to, room, line.page)
            line.unopened.extend(found)
            line.read_to = found[-1][0] if len(found) == line.page else None
            line.page *= _GROWTH
        return bool(line.unopened)
