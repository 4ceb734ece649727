"""The events that send jobs back to be run again."""

from collections.abc import Collection, Iterator

from orchestrator.spec.graph import Graph
from orchestrator.store.db.conditions import IS_CLAIMED, has_unfinished
from orchestrator.store.db.rows import Transaction, column, comparable, listed, scalar
from orchestrator.store.graph import fallbacks, growth
from orchestrator.store.graph.policy import read_policy
from orchestrator.store.lifecycle.advancing import advance
from orchestrator.store.lifecycle.deciding import deciding_sources
from orchestrator.store.lifecycle.transitions import (
    FIRST_STATUS,
    Case,
    JobEvent,
    WorkflowEvent,
    move_jobs,
    move_workflows,
)
from protocol.status import NOT_FINAL, UNSUCCESSFUL, Cause, Hold, JobStatus, Reason, WorkflowState
from protocol.views import JobView, WorkflowView

_CHOSEN = "IN (SELECT value FROM json_each(:ids))"
# A dependant that is not running, and whose status follows from its blockers' alone.
UNRUN = f"""(status = {JobStatus.READY}
    OR status = {JobStatus.CANCELED} AND reason IS NOT '{Reason.CANCELED_BY_USER}')"""
_IS_PREFETCHED = f"status = {JobStatus.BLOCKED} AND {IS_CLAIMED}"

# Besides those, these dependants come back when a job is reset.
_FOLLOWS = f"""({UNRUN} OR {_IS_PREFETCHED} OR is_always
    OR is_expanded AND reason IS NOT '{Reason.CANCELED_BY_USER}'
    OR reason IN ('{Reason.SKIPPED}', '{Reason.AWAITING_APPROVAL}'))"""


def dependants(db: Transaction, job_ids: Collection[int], condition: str = "1") -> list[int]:
    """Return the jobs that meet the condition and depend on these, directly or through others."""
    return column(
        db,
        f"""WITH RECURSIVE reached(is_job, id) AS (
            SELECT 1, value FROM json_each(:ids)
            UNION SELECT 0, barrier_id FROM reached r
                CROSS JOIN barrier_members ON job_id = r.id WHERE is_job
            UNION SELECT 1, jobs.id FROM reached r
                CROSS JOIN jobs ON barrier_id = r.id WHERE NOT is_job AND {condition}
        )
        SELECT id FROM reached WHERE is_job AND id NOT {_CHOSEN} ORDER BY id""",
        {"ids": listed(job_ids)},
    )


def reset_jobs(
    db: Transaction,
    workflow_id: int,
    job_ids: Collection[int],
    note: str,
    now: float,
    reason: Reason = Reason.RETRY_REQUESTED,
) -> list[int]:
    """Queue the jobs again with fresh retries, and return the dependants that come back too.

    The jobs that they spawned are removed. A workflow that was done is left paused.
    """
    job_ids, replaced = _with_copies(db, job_ids, reason)
    others = dependants(db, job_ids, _FOLLOWS)
    chosen = {
        "ids": listed([*job_ids, *others]),
        "workflow": workflow_id,
        "note": note,
        "reason": reason,
    }
    if job_ids:
        resume(db, workflow_id, WorkflowState.PAUSED, only_if=WorkflowState.DONE)
    spawners = f"""SELECT DISTINCT added_by FROM jobs WHERE added_by {_CHOSEN} AND item IS NULL
        AND hold IS NOT '{Hold.WITHDRAWN}' ORDER BY 1"""
    for job_id in column(db, spawners, chosen):
        growth.remove_added(db, job_id)
    # Stop open attempts. `held_by = id` keeps each job from restarting until its attempt has ended.
    is_open = f"ended_at IS NULL AND job_id {_CHOSEN}"
    db.execute(f"UPDATE attempts SET stop = '{Cause.INTERRUPTED}' WHERE {is_open}", chosen)
    db.execute(
        f"UPDATE jobs SET held_by = id WHERE id IN (SELECT job_id FROM attempts WHERE {is_open})",
        chosen,
    )
    move_jobs(
        db,
        JobEvent.RESET,
        FIRST_STATUS,
        f"id {_CHOSEN} AND hold IS NOT '{Hold.WITHDRAWN}'",
        chosen,
        also="""hold = first_hold, expires_at = NULL, cache_miss = NULL,
            reason = :reason, note = :note, not_before = NULL, last_cause = NULL,
            handler_retries_used = 0, own_retries_used = 0, lost_attempts = 0, usage_limit_hits = 0,
            attempt_id = 1 + (
                SELECT coalesce(max(a.attempt_id), 0) FROM attempts a WHERE a.job_id = jobs.id
                AND (a.ended_at IS NULL
                    OR a.run_id = (SELECT run_id FROM workflows WHERE id = :workflow))
            )""",
    )
    fallbacks.send_back(db, [*job_ids, *others])
    db.execute(f"UPDATE tasks SET result = NULL WHERE job_id {_CHOSEN}", chosen)
    db.execute(f"DELETE FROM results WHERE job_id {_CHOSEN}", chosen)
    for job_id in sorted({*replaced, *_outdated_fan_outs(db, workflow_id)}):
        remove_copies(db, job_id)
    db.execute(
        f"""UPDATE barriers SET has_changed = 1
        WHERE id IN (SELECT barrier_id FROM jobs WHERE id {_CHOSEN})""",
        chosen,
    )
    if job_ids:
        _rearm_commands(db, workflow_id)
    advance(db, now)
    return others


def _with_copies(
    db: Transaction, job_ids: Collection[int], reason: Reason
) -> tuple[set[int], list[int]]:
    """Work out what it means to reset a job that has copies, if none of those is named with it.

    If it did not succeed, the copies that did not are reset. Otherwise all are to be replaced.
    Return all the jobs to reset, and those whose copies are to be replaced.
    """
    chosen, replaced = set(job_ids), []
    expanded = f"SELECT id, status, barrier_id FROM jobs WHERE id {_CHOSEN} AND is_expanded"
    members = (
        "SELECT id, status FROM barrier_members m JOIN jobs ON id = job_id WHERE m.barrier_id = ?"
    )
    fan_outs = db.execute(expanded, {"ids": listed(chosen)}).fetchall()
    for job_id, status, barrier_id in fan_outs:
        copies = dict(db.execute(members, (barrier_id,)))
        if not chosen.isdisjoint(copies):
            continue
        if status in UNSUCCESSFUL and reason is not Reason.REINITIALIZED:
            failed = [copy for copy, its_status in copies.items() if its_status in UNSUCCESSFUL]
            chosen.update(failed)
            fan_outs += db.execute(expanded, {"ids": listed(failed)})
        else:
            replaced.append(job_id)
    return chosen, replaced


def _outdated_fan_outs(db: Transaction, workflow_id: int) -> Iterator[int]:
    """Yield the unfinished jobs whose copies follow from a job that is now to run again."""
    sql = (
        f"SELECT id, policy FROM jobs WHERE workflow_id = ? AND is_expanded AND status {NOT_FINAL}"
    )
    unfinished = f"""SELECT 1 FROM jobs WHERE name {_CHOSEN} AND workflow_id = :workflow
        AND hook = '' AND status {NOT_FINAL}"""
    for job_id, policy in db.execute(sql, (workflow_id,)).fetchall():
        names = listed(deciding_sources(read_policy(policy)))
        if scalar(db, unfinished, {"ids": names, "workflow": workflow_id}):
            yield job_id


def remove_copies_before_edit(db: Transaction, workflow_id: int, graph: Graph) -> None:
    """Remove the copies of each job whose `for_each` or `if` the graph changes."""
    edited = {job.name: (job.for_each, job.condition) for job in graph.jobs}
    sql = "SELECT id, name, policy FROM jobs WHERE workflow_id = ? AND is_expanded AND NOT depth"
    for job_id, name, stored in db.execute(sql, (workflow_id,)).fetchall():
        policy = read_policy(stored)
        if comparable(edited.get(name)) != comparable((policy.for_each, policy.condition)):
            remove_copies(db, job_id)


def remove_copies(db: Transaction, job_id: int) -> None:
    """Remove a job's copies, and have it wait again for its own dependencies."""
    growth.remove_added(db, job_id)
    first = Case((("own_barrier_id IS NULL", JobStatus.READY),), JobStatus.BLOCKED)
    undone = (
        "is_expanded = 0, barrier_id = own_barrier_id, own_barrier_id = NULL, hold = first_hold"
    )
    move_jobs(db, JobEvent.RESET, first, "id = ?", (job_id,), also=undone)
    sql = (
        "UPDATE barriers SET has_changed = 1 WHERE id = (SELECT barrier_id FROM jobs WHERE id = ?)"
    )
    db.execute(sql, (job_id,))


def _rearm_commands(db: Transaction, workflow_id: int) -> None:
    """Re-arm the `run_commands` actions that wait for something which is now to happen again."""
    db.execute(
        f"""UPDATE actions SET is_spent = 0
        WHERE workflow_id = :id AND is_spent AND action_type = 'run_commands' AND CASE trigger_type
            WHEN 'on_jobs_ready' THEN (SELECT unready FROM barriers WHERE id = barrier_id)
            WHEN 'on_jobs_complete' THEN (SELECT unfinished FROM barriers WHERE id = barrier_id)
            ELSE trigger_type LIKE '%complete'
                AND (SELECT {has_unfinished("")} FROM workflows w WHERE w.id = :id)
        END""",
        {"id": workflow_id},
    )


def retry_job(
    db: Transaction, job: JobView, note: str, not_before: float | None, now: float
) -> None:
    """Reset one job, and let its workflow go on unless a person has paused it."""
    resume(db, job.workflow_id, WorkflowState.ACTIVE, only_if=WorkflowState.DONE)
    reset_jobs(db, job.workflow_id, [job.id], note, now)
    db.execute("UPDATE jobs SET not_before = ? WHERE id = ?", (not_before, job.id))


def reinitialize(
    db: Transaction, workflow: WorkflowView, job_ids: Collection[int], now: float
) -> list[int]:
    """Begin a new run in which these jobs run again. Return their dependants, which do too."""
    others = dependants(db, job_ids, "NOT is_disabled")
    begin_run(db, workflow.id)
    # It is paused meanwhile, so that nothing fires or ends before the actions are armed again.
    resume(db, workflow.id, WorkflowState.PAUSED, only_if=WorkflowState.ACTIVE)
    reset_jobs(db, workflow.id, [*job_ids, *others], "reinitialized", now, Reason.REINITIALIZED)
    rearm_actions(db, workflow.id)
    if workflow.state is WorkflowState.ACTIVE:
        resume(db, workflow.id, WorkflowState.ACTIVE, only_if=WorkflowState.PAUSED)
        advance(db, now)
    return others


def resume(db: Transaction, workflow_id: int, state: WorkflowState, only_if: WorkflowState) -> None:
    """Move the workflow to an unfinished state, if it is in the state `only_if`."""
    events = {WorkflowState.DONE: WorkflowEvent.REOPEN, WorkflowState.ACTIVE: WorkflowEvent.PAUSE}
    event, chosen = events.get(only_if, WorkflowEvent.START), (workflow_id, only_if)
    move_workflows(db, event, state, "id = ? AND state = ?", chosen, also="ended_at = NULL")


def follow_new_barriers(db: Transaction, workflow_id: int) -> list[int]:
    """Block or release waiting jobs after an edit of their dependencies.

    Return the jobs that were canceled or skipped for a dependency that they no longer have.
    """
    is_held_up = "(SELECT unfinished OR failed OR skipped FROM barriers WHERE id = barrier_id)"
    move_jobs(
        db,
        JobEvent.RELINK,
        Case(((is_held_up, JobStatus.BLOCKED),), JobStatus.READY),
        f"workflow_id = ? AND hook = '' AND status IN ({JobStatus.BLOCKED}, {JobStatus.READY})",
        (workflow_id,),
        also=f"hold = first_hold, reason = nullif(reason, '{Reason.AWAITING_APPROVAL}')",
    )
    sql = f"""SELECT j.id FROM jobs j LEFT JOIN barriers b ON b.id = j.barrier_id
        WHERE j.workflow_id = ? AND hook = '' AND CASE
            WHEN reason = '{Reason.SKIPPED}' THEN (is_always OR NOT coalesce(b.skipped, 0))
                AND first_hold IS NOT '{Hold.DECISION}'
            ELSE {UNRUN} AND status = {JobStatus.CANCELED}
                AND (is_always OR NOT coalesce(b.failed, 0))
        END"""
    return column(db, sql, (workflow_id,))


def begin_run(db: Transaction, workflow_id: int) -> None:
    """Increment the workflow's run id."""
    db.execute("UPDATE workflows SET run_id = run_id + 1 WHERE id = ?", (workflow_id,))


def rearm_actions(db: Transaction, workflow_id: int) -> None:
    """Re-arm the workflow's actions, except those whose jobs are not being rerun."""
    db.execute("DELETE FROM actions WHERE workflow_id = ? AND is_recovery", (workflow_id,))
    db.execute(
        f"""UPDATE actions SET is_spent = NOT EXISTS (
            SELECT 1 FROM job_counts c
            WHERE c.workflow_id = :id AND hook = '' AND status {NOT_FINAL} AND n > 0
        ) OR coalesce((SELECT unfinished = 0 FROM barriers WHERE id = barrier_id), 0)
        WHERE workflow_id = :id""",
        {"id": workflow_id},
    )
