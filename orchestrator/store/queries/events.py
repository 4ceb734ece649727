"""Reads the event log, most of which is written by SQL triggers."""

from datetime import UTC, datetime
from typing import Any

import msgspec

from orchestrator.store.db.rows import Transaction, scalar
from protocol.status import DEAD, ENDED, JobStatus, Reason, task_status
from protocol.views import Event

PAGE = 2_000
_LABELS = {status.value: status.label for status in JobStatus}
_IS_OPEN_QUESTION = f"""(e.reason = '{Reason.AWAITING_APPROVAL}' AND e.status = {JobStatus.BLOCKED}
    AND j.reason = e.reason AND j.status = e.status)"""


def latest_id(db: Transaction) -> int:
    return int(scalar(db, "SELECT seq FROM sqlite_sequence WHERE name = 'events'") or 0)


def reserve_id(db: Transaction) -> int:
    """Return an id that no event has or will have."""
    db.execute("UPDATE sqlite_sequence SET seq = seq + 1 WHERE name = 'events'")
    return latest_id(db)


def after(
    db: Transaction, event_id: int, workflow_id: int | None, limit: int = PAGE
) -> list[Event]:
    """Return a page of the events after `event_id`, of one workflow or of all."""
    within = "1" if workflow_id is None else f"e.workflow_id = {int(workflow_id)}"
    return _events(db, event_id, within, limit)


def progress(db: Transaction, event_id: int, workflow_id: int) -> list[Event]:
    """Return the later events in which a job starts, ends, or is requeued with a reason.

    Routine steps, such as becoming ready or being claimed, are left out.
    """
    condition = f"""e.workflow_id = {int(workflow_id)} AND e.type IN ('job_updated', 'hook_updated')
        AND (e.status = {JobStatus.RUNNING} OR e.status {ENDED} OR e.reason IS NOT NULL)"""
    return _events(db, event_id, condition, PAGE, with_plans=False)


def notable(db: Transaction, event_id: int) -> list[Event]:
    """Return the later events that a notification may be sent for."""
    condition = f"""CASE e.type
        WHEN 'workflow_updated' THEN e.status = 'done' AND NOT w.is_direct
        WHEN 'task_updated' THEN e.status {DEAD}
        WHEN 'job_updated' THEN e.status = {JobStatus.PENDING_FAILED} OR {_IS_OPEN_QUESTION}
        WHEN 'agent_health_changed' THEN e.reason IS NOT NULL
        WHEN 'budget_reached' THEN 1
    END"""
    return _events(db, event_id, condition, -1)


def open_questions(db: Transaction) -> list[Event]:
    """Return the event in which each job that still awaits approval last asked for it."""
    latest = f"""SELECT max(e.id) FROM workflows w CROSS JOIN events e ON e.workflow_id = w.id
        CROSS JOIN jobs j ON j.id = e.job_id
        WHERE w.state = 'active' AND e.type = 'job_updated' AND {_IS_OPEN_QUESTION} GROUP BY j.id"""
    return _events(db, 0, f"e.id IN ({latest})", -1)


def bookmark(db: Transaction, name: str) -> int | None:
    """Return the event id that is saved under this name, if any."""
    found: int | None = scalar(db, "SELECT event_id FROM bookmarks WHERE name = ?", (name,))
    return found


def set_bookmark(db: Transaction, name: str, event_id: int | None) -> None:
    """Save an event id under this name, or delete the bookmark if the id is None."""
    if event_id is None:
        db.execute("DELETE FROM bookmarks WHERE name = ?", (name,))
    else:
        db.execute("INSERT OR REPLACE INTO bookmarks VALUES (?, ?)", (name, event_id))


def _events(
    db: Transaction, event_id: int, condition: str, limit: int, with_plans: bool = True
) -> list[Event]:
    """Read events. `with_plans` may be unset only if none of them is a plan's or a task's."""
    of_plans = ", p.id, p.correlation_id, t.id, t.agent" if with_plans else ""
    rows = db.execute(  # SQLite drops a LEFT JOIN on a unique key if no column comes from it.
        f"""SELECT e.id, e.type, e.time, e.details, e.author, e.workflow_id, e.job_id,
            coalesce(j.name, w.name), e.status, e.attempt_id, e.note, e.reason {of_plans}
        FROM events e
        LEFT JOIN jobs j ON j.id = e.job_id LEFT JOIN workflows w ON w.id = e.workflow_id
        LEFT JOIN plans p ON p.workflow_id = e.workflow_id LEFT JOIN tasks t ON t.job_id = e.job_id
        WHERE e.id > ? AND {condition} ORDER BY e.id LIMIT ?""",
        (event_id, limit),
    )
    found = []
    for number, kind, time, details, author, *about in rows:
        payload = msgspec.json.decode(details) if details else _payload(kind, *about)
        if author:
            payload["by"] = author
        found.append(Event(number, kind, datetime.fromtimestamp(round(time, 3), UTC), payload))
    return found


def _payload(kind: str, *about: Any) -> dict[str, Any]:
    workflow, job, name, status, attempt_id, note, reason, *of_its_plan = about
    payload = {"id": job or workflow, "workflow_id": workflow, "name": name, "status": status}
    if job:
        payload.update(status=_LABELS[status], attempt_id=attempt_id, note=note, reason=reason)
    if kind == "plan_updated":
        plan, correlation, _, _ = of_its_plan
        payload |= {"id": plan, "correlation_id": correlation}
    elif kind == "task_updated":
        plan, correlation, task, agent = of_its_plan
        payload |= {
            "id": task,
            "status": task_status(JobStatus(status), attempt_id),
            "job_id": job,
            "agent_id": agent,
            "plan_id": plan,
            "correlation_id": correlation,
        }
    return payload
