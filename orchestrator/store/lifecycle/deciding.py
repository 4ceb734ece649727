"""Acts on the `if`, `for_each` and `approval` of jobs that have become ready.

None of this needs a process, so it happens in the transaction that made the job ready.
"""

from typing import Any

import msgspec
from msgspec import Struct

from orchestrator.spec.conditions import Status, read_condition
from orchestrator.spec.late_values import RESULTS, kind_of, split_path
from orchestrator.store import results
from orchestrator.store.db.rows import Transaction, savepoint, select
from orchestrator.store.graph import fanning
from orchestrator.store.graph.policy import JobPolicy, read_policy
from orchestrator.store.lifecycle import barriers
from orchestrator.store.lifecycle.claiming import fail_unstarted
from orchestrator.store.lifecycle.transitions import JobEvent, move_jobs
from protocol.errors import quoted, shortened
from protocol.status import Hold, JobStatus, Reason

_LONGEST_QUESTION = 4_000


class _Undecided(Struct, frozen=True):
    id: int
    workflow_id: int
    policy: str
    barrier_id: int | None
    failed: int
    skipped: int
    is_always: bool
    cancel_on_failure: bool
    is_expanded: bool
    timeout_secs: float | None
    item: str | None
    position: int | None  # Among the copies, if it is one.


def decide(db: Transaction, now: float) -> bool:
    """Decide every ready job of an active workflow that is held for it. Return whether any was."""
    due = select(
        db,
        _Undecided,
        f"""SELECT j.id, j.workflow_id, j.policy, j.barrier_id, j.is_always, j.cancel_on_failure,
            j.is_expanded, j.timeout_secs, j.item, coalesce(b.failed, 0) AS failed,
            coalesce(b.skipped, 0) AS skipped,
            j.id - (SELECT min(id) FROM jobs WHERE added_by = j.added_by) AS position
        FROM jobs j INDEXED BY jobs_held CROSS JOIN workflows w ON w.id = j.workflow_id
        LEFT JOIN barriers b ON b.id = j.barrier_id
        WHERE j.hold = '{Hold.DECISION}' AND j.status = {JobStatus.READY} AND j.held_by IS NULL
            AND w.state = 'active'""",
    )
    reader = results.Reader(db)
    for job in due:
        try:
            _Decision(db, job, reader, now).make()
        except ValueError as error:
            fail_unstarted(db, job.id, str(error))
    return bool(due)


def resolve(db: Transaction, job_id: int, reason: Reason | None, note: str | None) -> None:
    """Complete a job that needs no process."""
    why = "reason = ?, note = ?, hold = NULL"
    move_jobs(db, JobEvent.RESOLVE, JobStatus.COMPLETED, "id = ?", (reason, note, job_id), also=why)


def deciding_sources(policy: JobPolicy) -> set[str]:
    """Return the real names of the jobs from which it follows what copies this job has."""
    sources = policy.sources or {}
    names = set()
    if found := (path := _list_path(policy)) and split_path(path.partition(".")[2], sources):
        names.add(found[0])
    if policy.condition and not fanning.is_for_each_copy(policy.condition):
        reads = read_condition(policy.condition).reads
        names |= reads["results"] | reads["status"]
    return {sources.get(name, name) for name in names}


def _list_path(policy: JobPolicy) -> str | None:
    slot = isinstance(policy.for_each, str) and RESULTS.in_shell.fullmatch(policy.for_each)
    return slot["path"] if slot else None


class _Decision:
    """Decides one job. A ValueError from it says why the job fails."""

    def __init__(
        self, db: Transaction, job: _Undecided, reader: results.Reader, now: float
    ) -> None:
        self._db = db
        self._job = job
        self._reader = reader
        self._now = now
        self._policy = read_policy(job.policy)
        self._sources = self._policy.sources or {}

    def make(self) -> None:
        db, job, policy = self._db, self._job, self._policy
        if job.is_expanded:
            return self._join()
        if self._follows_its_dependencies():
            return None
        is_left_to_copies = policy.for_each is not None and fanning.is_for_each_copy(
            policy.condition
        )
        if policy.condition and not is_left_to_copies and not self._holds(policy.condition):
            barriers.skip(db, "id = ?", job.id, f"its condition is false: {policy.condition}")
        elif policy.for_each is not None:
            self._expand()
        elif policy.approval:
            self._ask(policy.approval)
        else:
            hold = Hold.CACHE if policy.cache else None
            db.execute("UPDATE jobs SET hold = ? WHERE id = ?", (hold, job.id))

    def _follows_its_dependencies(self) -> bool:
        """Cancel or skip the job if a dependency calls for it, and return whether one did.

        A dependency whose status its condition reads does neither: the condition decides.
        """
        db, job, condition = self._db, self._job, self._policy.condition
        if job.is_always or not job.barrier_id:
            return False
        watched = read_condition(condition).reads["status"] if condition else set()
        but = [self._sources.get(name, name) for name in watched]
        may_cancel = job.failed and job.cancel_on_failure
        if note := may_cancel and barriers.why_canceled(db, job.barrier_id, but):
            barriers.cancel_dependants(db, "id = ?", job.id, note)
        elif note := job.skipped and barriers.why_skipped(db, job.barrier_id, but):
            barriers.skip(db, "id = ?", job.id, note)
        return bool(note)

    def _holds(self, text: str) -> bool:
        job, condition = self._job, read_condition(text)
        try:
            tables = {
                "inputs": self._policy.inputs or {},
                "results": {
                    name: self._reader.of(job.workflow_id, self._sources[name])
                    for name in condition.reads["results"]
                },
                "status": {n: self._status(self._sources[n]) for n in condition.reads["status"]},
                "item": msgspec.json.decode(job.item or "null"),
                "index": job.position,
            }
            return condition.holds(tables)
        except ValueError as error:
            raise ValueError(f"its condition {quoted(text)} cannot be decided: {error}") from None

    def _status(self, name: str) -> Status:
        sql = """SELECT status, reason, is_expanded FROM jobs
            WHERE name = ? AND workflow_id = ? AND hook = ''"""
        if not (row := self._db.execute(sql, (name, self._job.workflow_id)).fetchone()):
            raise ValueError(f"the job {quoted(name)} is gone.")
        number, reason, is_expanded = row
        status = Status(JobStatus(number).label)
        if reason == Reason.SKIPPED:
            status.also = "skipped"
        elif number == JobStatus.TERMINATED or (is_expanded and reason == Reason.DEPENDENCY_FAILED):
            status.also = "failed"
        return status

    def _items(self) -> list[Any] | None:
        """Return the list to fan out over, or None if the job that gives it did not succeed."""
        if not (path := _list_path(self._policy)):
            return list(self._policy.for_each)
        found = split_path(path.partition(".")[2], self._sources)
        if found and self._status(self._sources[found[0]]) != "completed":
            return None
        items = self._reader.at(self._job.workflow_id, self._sources, path)
        if not isinstance(items, list):
            raise ValueError(
                f"for_each needs a list, and {path} is {kind_of(items)}. "
                "Give that job `result: lines`, or have it write a JSON array."
            )
        return items

    def _expand(self) -> None:
        db, job_id = self._db, self._job.id
        if (items := self._items()) is None:
            return barriers.skip(
                db, "id = ?", job_id, "the job that gives its list did not succeed"
            )
        if not items:
            results.save(db, job_id, "[]")
            return resolve(db, job_id, None, "its list is empty")
        with savepoint(db):
            barrier_id = fanning.add_copies(db, job_id, items)
        waits = """is_expanded = 1, own_barrier_id = barrier_id, barrier_id = ?,
            reason = NULL, note = NULL"""
        move_jobs(db, JobEvent.DEFER, JobStatus.BLOCKED, "id = ?", (barrier_id, job_id), also=waits)
        barriers.initialize(db, "added_by = ?", (job_id,))
        db.execute("UPDATE barriers SET has_changed = 1 WHERE id = ?", (self._job.barrier_id,))

    def _join(self) -> None:
        """End a job whose copies have all ended. One that was skipped only gives a null."""
        db, job = self._db, self._job
        if note := job.failed and barriers.why_canceled(db, job.barrier_id or 0):
            barriers.cancel_dependants(db, "id = ?", job.id, note)
        else:
            resolve(db, job.id, None, None)

    def _ask(self, question: str) -> None:
        job = self._job
        text = self._reader.filler(job.workflow_id, self._sources).text(question)
        expires_at = job.timeout_secs and self._now + job.timeout_secs
        move_jobs(
            self._db,
            JobEvent.DEFER,
            JobStatus.BLOCKED,
            "id = ?",
            (shortened(text, _LONGEST_QUESTION), expires_at, job.id),
            also=f"""reason = '{Reason.AWAITING_APPROVAL}', hold = '{Hold.APPROVAL}', note = ?,
                expires_at = ?""",
        )
