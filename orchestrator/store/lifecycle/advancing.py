"""Applies the consequences of status changes: unblocks jobs, fires actions, ends workflows."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from typing import get_args

import msgspec

from orchestrator.spec.schema import Action, Trigger
from orchestrator.store.cluster import allocations
from orchestrator.store.db.conditions import IS_CLAIMED, has_unfinished
from orchestrator.store.db.rows import Transaction, as_json, insert, scalar
from orchestrator.store.graph.policy import HOOK_POLICY, JobPolicy
from orchestrator.store.lifecycle.claiming import mark_claimed
from orchestrator.store.lifecycle.transitions import (
    JobEvent,
    WorkflowEvent,
    move_jobs,
    move_workflows,
)
from protocol.errors import quoted
from protocol.status import UNSUCCESSFUL, Hook, JobStatus, Reason, WorkflowState, WorkKind

_HOOK_PRIORITY = 2**31  # Above any that a file can give.
_TRIGGERS = get_args(Trigger)
_IS_OVER = f"state = 'active' AND NOT {has_unfinished()}"
_BLOCKED_BY = f"barrier_id = ? AND status = {JobStatus.BLOCKED}"
_PREFETCHED_BEHIND = f"barrier_id = ? AND status = {JobStatus.READY} AND {IS_CLAIMED}"


def advance(db: Transaction, now: float) -> None:
    """Unblock or cancel dependants, fire due actions, and finish workflows that are complete.

    It ends every transaction that changes a status, so that no reader sees work half settled.
    """
    open_barriers(db)
    _fire_actions(db, now)
    move_workflows(
        db, WorkflowEvent.FINISH, WorkflowState.DONE, _IS_OVER, (now,), also="ended_at = ?"
    )


@contextmanager
def settling(db: Transaction, now: float) -> Iterator[None]:
    """Group the events of many attempts, and settle what follows from them once, at the end."""
    yield
    advance(db, now)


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


def open_barriers(db: Transaction) -> None:
    """Release the jobs whose dependencies have all ended, or cancel them after a failure.

    Canceling a job may complete further barriers, which is how a failure cascades.
    """
    due = "SELECT id, failed FROM barriers WHERE has_changed AND unfinished = 0"
    while barriers := db.execute(due).fetchall():
        for barrier_id, failed in barriers:
            db.execute("UPDATE barriers SET has_changed = 0 WHERE id = ?", (barrier_id,))
            if failed:
                move_jobs(
                    db,
                    JobEvent.CANCEL_DEPENDANT,
                    JobStatus.CANCELED,
                    f"{_BLOCKED_BY} AND cancel_on_failure",
                    (_blame(db, barrier_id), barrier_id),
                    also=f"reason = '{Reason.DEPENDENCY_FAILED}', note = ?",
                )
            move_jobs(db, JobEvent.UNBLOCK, JobStatus.READY, _BLOCKED_BY, (barrier_id,))
            mark_claimed(db, _PREFETCHED_BEHIND, (barrier_id,))


def _blame(db: Transaction, barrier_id: int) -> str:
    """Return the note that says which dependency caused a job to be canceled."""
    name, status = db.execute(
        f"""SELECT j.name, j.status FROM barrier_members m JOIN jobs j ON j.id = m.job_id
        WHERE m.barrier_id = ? AND j.status {UNSUCCESSFUL} LIMIT 1""",
        (barrier_id,),
    ).fetchone()
    ending = "failed" if status == JobStatus.FAILED else f"was {JobStatus(status).label}"
    return f"it depends on {quoted(name)}, which {ending}"


def _fire_actions(db: Transaction, now: float) -> None:
    """Start the first due action of each workflow that is not running one."""
    due = db.execute(
        f"""SELECT a.workflow_id, a.trigger_type, a.number, a.id, a.spec, b.failed = b.size,
            a.tops_up
        FROM workflows w CROSS JOIN actions a ON a.workflow_id = w.id
        LEFT JOIN barriers b ON b.id = a.barrier_id
        WHERE w.state = 'active' AND (a.action_type = 'run_commands' OR w.on_slurm)
            AND NOT a.is_spent
            AND NOT {has_unfinished(Hook.ACTION)}
            AND CASE
                WHEN a.trigger_type = 'on_jobs_ready' THEN b.unready = 0
                WHEN a.trigger_type = 'on_jobs_complete' THEN b.unfinished = 0
                WHEN a.trigger_type LIKE '%complete' THEN NOT {has_unfinished("")}
                ELSE 1
            END"""
    ).fetchall()
    due.sort(key=lambda row: (_TRIGGERS.index(row[1]), row[2]))
    busy = set()
    for workflow_id, trigger, number, action_id, spec, all_failed, tops_up in due:
        if workflow_id in busy:
            continue
        db.execute("UPDATE actions SET is_spent = 1 WHERE id = ?", (action_id,))
        if trigger == "on_jobs_ready" and all_failed:
            continue  # They were canceled, and never became ready.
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
