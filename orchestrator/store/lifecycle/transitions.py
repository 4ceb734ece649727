"""The transition tables, and the only two statements that change a status.

An event may move a job from any of its sources to any of its targets, and nowhere else. The check
is part of the UPDATE, so one statement still moves any number of rows.
"""

import sqlite3
from enum import Enum, auto
from functools import lru_cache

from msgspec import Struct

from orchestrator.store.db.rows import Parameters, Transaction
from protocol.status import DEAD, FAILURES, NOT_FINAL, UNDER_WAY, StatusSet
from protocol.status import JobStatus as Job
from protocol.status import WorkflowState as Workflow


class IllegalTransition(Exception):
    """An event was applied to something in the wrong status. This is always a bug in orch."""


class JobEvent(Enum):
    """Something that changes a job's status. JOB_TRANSITIONS lists the legal moves."""

    INITIALIZE = auto()  # Its workflow starts.
    UNBLOCK = auto()  # Everything that it depends on has ended.
    CANCEL_DEPENDANT = auto()  # Something that it depends on did not succeed.
    SKIP = auto()  # Its condition is false, or something that it depends on was skipped.
    DEFER = auto()  # It begins to wait for its copies, or for a person.
    RESOLVE = auto()  # It completes with no process: by its copies, a person or the cache.
    FAIL_UNSTARTED = auto()  # It fails with no process.
    CLAIM = auto()  # The planner gives it an attempt.
    HAND_BACK = auto()  # That attempt never started.
    START = auto()
    SUCCEED = auto()
    RETRY = auto()
    FAIL = auto()
    UPHOLD = auto()  # Its failure was held, and its host was not found to blame.
    CANCEL = auto()  # A user asked.
    REJECT = auto()  # It is a direct call, and its agent cannot be called.
    GIVE_UP = auto()  # Triage decided against a retry.
    RESET = auto()
    RELINK = auto()  # An edit of the workflow changed its dependencies.


class WorkflowEvent(Enum):
    """Something that changes a workflow's state. WORKFLOW_TRANSITIONS lists the legal moves."""

    START = auto()
    PAUSE = auto()
    CANCEL = auto()  # It stays active until its jobs have stopped.
    FINISH = auto()
    REOPEN = auto()


_FIRST = StatusSet.of(Job.BLOCKED, Job.READY, Job.DISABLED)
_QUEUED = StatusSet.of(Job.BLOCKED, Job.READY)
# A prefetched dependant has an open attempt while it is blocked, and may be canceled with it.
_HAS_AN_ATTEMPT = StatusSet.of(*UNDER_WAY, Job.BLOCKED, Job.CANCELED)

JOB_TRANSITIONS: dict[JobEvent, tuple[tuple[Job, ...], tuple[Job, ...]]] = {
    # Event: (from, to)
    JobEvent.INITIALIZE: ((Job.UNINITIALIZED,), _FIRST),
    JobEvent.UNBLOCK: ((Job.BLOCKED,), (Job.READY,)),
    JobEvent.CANCEL_DEPENDANT: (_QUEUED, (Job.CANCELED,)),
    JobEvent.SKIP: (_QUEUED, (Job.DISABLED,)),
    JobEvent.DEFER: ((Job.READY,), (Job.BLOCKED,)),
    JobEvent.RESOLVE: (_QUEUED, (Job.COMPLETED,)),
    JobEvent.FAIL_UNSTARTED: ((*_QUEUED, Job.PENDING), DEAD),
    JobEvent.CLAIM: ((Job.READY,), (Job.PENDING,)),
    JobEvent.HAND_BACK: (UNDER_WAY, (Job.READY,)),
    JobEvent.START: ((Job.PENDING,), (Job.RUNNING,)),
    JobEvent.SUCCEED: (_HAS_AN_ATTEMPT, (Job.COMPLETED,)),
    JobEvent.RETRY: (UNDER_WAY, (Job.READY,)),
    JobEvent.FAIL: (_HAS_AN_ATTEMPT, FAILURES),
    JobEvent.UPHOLD: ((Job.READY,), FAILURES),
    JobEvent.CANCEL: ((*NOT_FINAL, Job.CANCELED), (Job.CANCELED,)),
    JobEvent.REJECT: ((Job.READY,), (Job.CANCELED, Job.FAILED)),
    JobEvent.GIVE_UP: ((Job.PENDING_FAILED,), (Job.FAILED,)),
    JobEvent.RESET: (tuple(Job), _FIRST),
    JobEvent.RELINK: (_QUEUED, _QUEUED),
}
WORKFLOW_TRANSITIONS: dict[WorkflowEvent, tuple[tuple[Workflow, ...], tuple[Workflow, ...]]] = {
    WorkflowEvent.START: ((Workflow.CREATED, Workflow.PAUSED, Workflow.ACTIVE), (Workflow.ACTIVE,)),
    WorkflowEvent.PAUSE: ((Workflow.ACTIVE,), (Workflow.PAUSED,)),
    WorkflowEvent.CANCEL: ((Workflow.CREATED, Workflow.PAUSED), (Workflow.ACTIVE,)),
    WorkflowEvent.FINISH: ((Workflow.ACTIVE,), (Workflow.DONE,)),
    WorkflowEvent.REOPEN: ((Workflow.DONE,), (Workflow.PAUSED, Workflow.ACTIVE)),
}


class Case(Struct, frozen=True):
    """A target status that is chosen per row, by the first SQL condition that holds."""

    branches: tuple[tuple[str, Job], ...]
    otherwise: Job

    @property
    def targets(self) -> set[Job]:
        return {self.otherwise, *(status for _, status in self.branches)}

    def __str__(self) -> str:
        tests = " ".join(f"WHEN {condition} THEN {status}" for condition, status in self.branches)
        return f"CASE {tests} ELSE {self.otherwise} END"


FIRST_STATUS = Case((("is_disabled", Job.DISABLED), ("barrier_id IS NULL", Job.READY)), Job.BLOCKED)


def move_jobs(
    db: Transaction,
    event: JobEvent,
    to: Job | Case,
    where: str,
    parameters: Parameters = (),
    *,
    also: str = "",
) -> int:
    """Apply the event to the jobs that `where` selects, and return how many those are.

    `also` holds further assignments, whose placeholders come before those of `where`. If any of
    the jobs may not take the event, none is changed and IllegalTransition is raised.
    """
    return _execute(db, _job_statement(event, to, where, also), parameters, event)


def move_workflows(
    db: Transaction,
    event: WorkflowEvent,
    to: Workflow,
    where: str,
    parameters: Parameters = (),
    *,
    also: str = "",
) -> int:
    """Do for workflows what `move_jobs` does for jobs. `where` may call the workflow `w`."""
    return _execute(db, _workflow_statement(event, to, where, also), parameters, event)


@lru_cache(maxsize=128)
def _job_statement(event: JobEvent, to: Job | Case, where: str, also: str) -> str:
    sources, targets = JOB_TRANSITIONS[event]
    if not (to.targets if isinstance(to, Case) else {to}).issubset(targets):
        raise IllegalTransition(f"{event} cannot lead to {to!r}.")
    status = f"CASE WHEN status {StatusSet(sources)} THEN {to} END"
    return f"UPDATE jobs SET status = {status}{', ' if also else ''}{also} WHERE {where}"


@lru_cache(maxsize=32)
def _workflow_statement(event: WorkflowEvent, to: Workflow, where: str, also: str) -> str:
    sources, targets = WORKFLOW_TRANSITIONS[event]
    if to not in targets:
        raise IllegalTransition(f"{event} cannot lead to {to!r}.")
    names = ", ".join(f"'{source}'" for source in sources)
    state = f"CASE WHEN state IN ({names}) THEN '{to}' END"
    return f"UPDATE workflows AS w SET state = {state}{', ' if also else ''}{also} WHERE {where}"


def _execute(db: Transaction, sql: str, parameters: Parameters, event: Enum) -> int:
    """Run a transition. A row in the wrong status gets NULL, which the schema refuses."""
    try:
        return db.execute(sql, parameters).rowcount
    except sqlite3.IntegrityError as error:
        if not str(error).endswith(("jobs.status", "workflows.state")):
            raise
        raise IllegalTransition(f"{event} met a status that it cannot leave: {sql}") from None
