"""Reads the event log, which triggers write."""

from datetime import UTC, datetime
from typing import Any

import msgspec

from orchestrator.store.rows import Transaction, scalar
from protocol.status import JobStatus, task_status
from protocol.views import Event

PAGE = 2_000


def latest_id(db: Transaction) -> int:
    return int(scalar(db, "SELECT seq FROM sqlite_sequence WHERE name = 'events'") or 0)


def after(
    db: Transaction, event_id: int, workflow_id: int | None, limit: int = PAGE
) -> list[Event]:
    within = "" if workflow_id is None else "AND e.workflow_id = :workflow"
    rows = db.execute(
        f"""SELECT e.id, e.type, e.time, e.details, e.workflow_id, e.job_id,
            coalesce(j.name, w.name), e.status, e.attempt_id, e.note,
            p.id, p.correlation_id, t.id, t.agent
        FROM events e
        LEFT JOIN jobs j ON j.id = e.job_id LEFT JOIN workflows w ON w.id = e.workflow_id
        LEFT JOIN plans p ON p.workflow_id = e.workflow_id LEFT JOIN tasks t ON t.job_id = e.job_id
        WHERE e.id > :after {within} ORDER BY e.id LIMIT :limit""",
        {"after": event_id, "workflow": workflow_id, "limit": limit},
    )
    return [
        Event(
            number,
            kind,
            datetime.fromtimestamp(round(time, 3), UTC),
            msgspec.json.decode(details) if details else _payload(kind, *about),
        )
        for number, kind, time, details, *about in rows
    ]


def _payload(kind: str, *about: Any) -> dict[str, Any]:
    workflow, job, name, status, attempt_id, note, plan, correlation, task, agent = about
    payload = {"id": job or workflow, "workflow_id": workflow, "name": name, "status": status}
    if job:
        payload |= {"status": JobStatus(status).label, "attempt_id": attempt_id, "note": note}
    if kind == "plan_updated":
        payload |= {"id": plan, "correlation_id": correlation}
    elif kind == "task_updated":
        payload |= {"id": task, "status": task_status(JobStatus(status), attempt_id)}
        payload |= {
            "job_id": job,
            "agent_id": agent,
            "plan_id": plan,
            "correlation_id": correlation,
        }
    return payload
