"""Reads the event log, which triggers write."""

from datetime import UTC, datetime

from orchestrator.store.rows import Transaction, scalar
from protocol.views import Event

PAGE = 2_000


def latest_id(db: Transaction) -> int:
    return int(scalar(db, "SELECT seq FROM sqlite_sequence WHERE name = 'events'") or 0)


def after(
    db: Transaction, event_id: int, workflow_id: int | None, limit: int = PAGE
) -> list[Event]:
    within = "" if workflow_id is None else "AND e.workflow_id = :workflow"
    rows = db.execute(
        f"""SELECT e.id, e.type, e.time, e.workflow_id, e.job_id, coalesce(j.name, w.name),
            label(e.status), e.attempt_id, e.note
        FROM events e
        LEFT JOIN jobs j ON j.id = e.job_id LEFT JOIN workflows w ON w.id = e.workflow_id
        WHERE e.id > :after {within} ORDER BY e.id LIMIT :limit""",
        {"after": event_id, "workflow": workflow_id, "limit": limit},
    )
    found = []
    for number, kind, time, workflow, job, name, status, attempt_id, note in rows:
        payload = {"id": job or workflow, "workflow_id": workflow, "name": name, "status": status}
        if job:
            payload |= {"attempt_id": attempt_id, "note": note}
        found.append(Event(number, kind, datetime.fromtimestamp(round(time, 3), UTC), payload))
    return found
