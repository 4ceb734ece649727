"""Applies the consequences of status changes: unblocks jobs, fires actions, ends workflows."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from typing import get_args

import msgspec

from orchestrator.spec.schema import Action, Trigger
from orchestrator.store.cluster import allocations
from orchestrator.store.db.conditions import has_unfinished
from orchestrator.store.db.rows import Parameters, Transaction, as_json, column, insert, scalar
from orchestrator.store.graph import growth
from orchestrator.store.graph.policy import HOOK_POLICY, JobPolicy
from orchestrator.store.lifecycle.barriers import initialize, open_barriers
from orchestrator.store.lifecycle.deciding import decide
from orchestrator.store.lifecycle.transitions import (
    JobEvent,
    WorkflowEvent,
    move_jobs,
    move_workflows,
)
from orchestrator.store.queries import events, timing
from protocol.status import (
    Cause,
    Hold,
    Hook,
    JobStatus,
    Reason,
    WorkflowState,
    WorkKind,
)

_HOOK_PRIORITY = 2**31  # Above any that a file can give.
_TRIGGERS = get_args(Trigger)
_CHANGED = "IN (SELECT workflow_id FROM events WHERE id > :since UNION ALL SELECT :including)"
_IS_OVER = f"state = 'active' AND NOT {has_unfinished()}"
_ITS_END = f"ended_at = :now, duration_secs = {timing.DURATION}"
_IS_RELEASED = """after_id IS NOT NULL AND state = 'active'
    AND NOT EXISTS (SELECT 1 FROM workflows WHERE id = w.after_id AND state != 'done')"""


def advance(db: Transaction, now: float, since: int | None = None, including: int = 0) -> None:
    """Unblock, decide or cancel dependants, fire due actions, and finish complete workflows.

    It ends every transaction that changes a status, so that no reader sees work half settled.
    With `since`, an event id, it fires actions and ends workflows only where there is a later
    event, and in the workflow `including`. A change that logs no event needs a call without it.
    """
    if growth.remove_withdrawn(db):
        since = None  # A deletion leaves no event.
    _expire_approvals(db, now)
    given = {"now": now, "since": since, "including": including}
    chosen, released = "1", "1"
    if since is not None:
        chosen, released = f"w.id {_CHANGED}", f"(w.id {_CHANGED} OR after_id {_CHANGED})"
    while True:
        open_barriers(db)
        if decide(db, now):
            continue
        _fire_actions(db, now, chosen, given)
        over = f"{chosen} AND {_IS_OVER}"
        move_workflows(db, WorkflowEvent.FINISH, WorkflowState.DONE, over, given, also=_ITS_END)
        sql = f"SELECT id FROM workflows w WHERE {released} AND {_IS_RELEASED}"
        if not (workflow_ids := column(db, sql, given)):
            return
        for workflow_id in workflow_ids:
            db.execute("UPDATE workflows SET after_id = NULL WHERE id = ?", (workflow_id,))
            initialize_workflow(db, workflow_id)
        chosen = "1"  # One that has no job to initialize has no event either.


def initialize_workflow(db: Transaction, workflow_id: int) -> None:
    """Give a workflow's new jobs their first status, and have all of its barriers looked at."""
    initialize(db, "workflow_id = ?", (workflow_id,))
    db.execute("UPDATE barriers SET has_changed = 1 WHERE workflow_id = ?", (workflow_id,))


def _expire_approvals(db: Transaction, now: float) -> None:
    late = f"hold = '{Hold.APPROVAL}' AND status = {JobStatus.BLOCKED} AND expires_at <= ?"
    why = f"""reason = '{Reason.APPROVAL_EXPIRED}', last_cause = '{Cause.TIMEOUT}', hold = NULL,
        note = 'timed out: nobody answered ' || json_quote(note)"""
    move_jobs(db, JobEvent.FAIL_UNSTARTED, JobStatus.TERMINATED, late, (now,), also=why)


@contextmanager
def settling(db: Transaction, now: float, only_changed: bool = False) -> Iterator[None]:
    """Group the events of many attempts, and settle what follows from them once, at the end.

    With `only_changed`, that costs nothing for the workflows in which nothing has happened.
    """
    since, changes = events.latest_id(db) if only_changed else None, db.total_changes
    yield
    if not only_changed or db.total_changes != changes:
        advance(db, now, since)


def add_hook(
    db: Transaction,
    hook: Hook,
    *,
    workflow_id: int,
    queue_id: int,
    name: str,
    command: str,
    timeout_secs: float | None,
    policy: JobPolicy = HOOK_POLICY,
    parent_id: int | None = None,
) -> int:
    """Add an action or a recovery script to a workflow as a ready job, and return its id."""
    return insert(
        db,
        "jobs",
        workflow_id=workflow_id,
        name=name,
        status=JobStatus.READY,
        kind=WorkKind.HOOK,
        hook=hook,
        parent_id=parent_id,
        queue_id=queue_id,
        priority=_HOOK_PRIORITY,
        timeout_secs=timeout_secs,
        policy=as_json(policy),
        command=command,
    )


def _fire_actions(db: Transaction, now: float, chosen: str, given: Parameters) -> None:
    """Start the first due action of each workflow that is not running one."""
    due = db.execute(
        f"""SELECT a.workflow_id, a.trigger_type, a.number, a.id, a.spec,
            b.failed + b.skipped = b.size, a.tops_up
        FROM workflows w CROSS JOIN actions a ON a.workflow_id = w.id
        LEFT JOIN barriers b ON b.id = a.barrier_id
        WHERE {chosen} AND w.state = 'active' AND w.after_id IS NULL
            AND (a.action_type = 'run_commands' OR w.on_slurm)
            AND NOT a.is_spent
            AND NOT {has_unfinished(Hook.ACTION)}
            AND CASE
                WHEN a.trigger_type = 'on_jobs_ready' THEN b.unready = 0
                WHEN a.trigger_type = 'on_jobs_complete' THEN b.unfinished = 0
                WHEN a.trigger_type LIKE '%complete' THEN NOT {has_unfinished("")}
                ELSE 1
            END""",
        given,
    ).fetchall()
    due.sort(key=lambda row: (_TRIGGERS.index(row[1]), row[2]))
    busy = set()
    for workflow_id, trigger, number, action_id, spec, all_failed, tops_up in due:
        if workflow_id in busy:
            continue
        db.execute("UPDATE actions SET is_spent = 1 WHERE id = ?", (action_id,))
        if trigger == "on_jobs_ready" and all_failed:
            continue  # They were canceled or skipped, and never became ready.
        action = msgspec.json.decode(spec, type=Action)
        if action.action_type == "schedule_nodes":
            allocations.request(db, workflow_id, action, tops_up, now)
            continue
        busy.add(workflow_id)
        queue = "SELECT id FROM queues WHERE workflow_id = ? AND is_for_actions"
        add_hook(
            db,
            Hook.ACTION,
            workflow_id=workflow_id,
            queue_id=scalar(db, queue, (workflow_id,)),
            name=f"action{number}_{trigger}",
            command=" && ".join(f"(eval -- {shlex.quote(one)})" for one in action.commands),
            timeout_secs=action.timeout_secs,
        )
