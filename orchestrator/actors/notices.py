"""Turns events and stalls into notifications, with their secrets masked."""

import json
import os
from collections.abc import Collection, Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

import msgspec
from msgspec import Struct, structs

from config.redacting import Redactor
from config.settings import MASK, Notification, Occasion, Settings
from orchestrator.actors.notice_texts import text_of
from orchestrator.log_files import stderr_lines
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph import environments
from orchestrator.store.queries import events, jobs, runs, workflows
from orchestrator.store.service.stalls import Stall
from protocol.errors import shortened
from protocol.notifications import FailedJob, NotificationBody
from protocol.status import Reason
from protocol.views import Event, JobView, WorkflowView

_MOST_FAILURES = 20
_TAIL_LINES = 5
_LONGEST_LINE = 500
# The other keys of a payload are ids, paths and figures. A one-off run is named by its command.
_FREE_TEXT = (
    *("name", "workflow_name", "inputs", "question"),
    *("note", "error", "last_error", "stalled", "failed_jobs"),
)


class Notice(Struct, frozen=True):
    """Something that has happened, of which targets may want to be notified."""

    occasion: Occasion
    payload: Any
    time: datetime
    event_id: int | None = None  # None if it has no event to itself.
    workflow: WorkflowView | None = None
    other_names: Collection[str] = ()  # More workflow names that it concerns.

    def is_for(self, target: Notification) -> bool:
        names = [self.workflow.name, *self.other_names] if self.workflow else []
        return target.wants(self.occasion, names)


def of_event(db: Transaction, event: Event) -> Iterator[Notice]:
    """Yield the notices that follow from one of the notable events."""
    payload, when = event.payload, event.time
    if event.type == Occasion.BUDGET_REACHED:
        yield Notice(Occasion.BUDGET_REACHED, payload, when, event.id)
        return
    if event.type == "agent_health_changed":
        is_open = payload["circuit_open_until"]
        occasion = Occasion.CIRCUIT_OPENED if is_open else Occasion.CIRCUIT_CLOSED
        yield Notice(occasion, payload, when, event.id)
        return
    if not workflows.exists(db, payload["workflow_id"]):
        return
    workflow = workflows.get(db, payload["workflow_id"])
    if event.type == "workflow_updated":
        yield from _of_ending(db, event, workflow)
    elif event.type == "task_updated":
        yield Notice(Occasion.TASK_DEAD_LETTERED, payload, when, event.id, workflow)
    elif payload["reason"] != Reason.AWAITING_APPROVAL:
        yield Notice(Occasion.JOB_PENDING_FAILED, payload, when, event.id, workflow)
    else:
        asked = payload | {"workflow_name": workflow.name, "question": payload["note"]}
        yield Notice(Occasion.APPROVAL_REQUESTED, asked, when, event.id, workflow)


def _of_ending(db: Transaction, event: Event, workflow: WorkflowView) -> Iterator[Notice]:
    if failure := runs.failure_to_start(db, workflow.id):
        # Its file may be unreadable, so only the schedule's other runs tell the workflow's name.
        names = runs.workflow_names(db, failure.schedule)
        yield Notice(Occasion.SCHEDULE_FAILED, failure, event.time, event.id, workflow, names)
        return
    yield Notice(Occasion.WORKFLOW_ENDED, workflow, event.time, event.id, workflow)
    if workflow.failures:
        yield Notice(Occasion.WORKFLOW_FAILED, workflow, event.time, None, workflow)


def of_stall(db: Transaction, stall: Stall) -> Notice:
    workflow = structs.replace(workflows.get(db, stall.workflow_id), stalled=stall.reason)
    return Notice(Occasion.WORKFLOW_STALLED, workflow, datetime.now(UTC), None, workflow)


def body_of(db: Transaction, notice: Notice, settings: Settings) -> NotificationBody:
    """Build the body to send. This may read logs, so call it only if a target wants the notice."""
    payload, workflow = msgspec.to_builtins(notice.payload), notice.workflow
    job_ids = [payload.get("job_id", payload["id"])] if "attempt_id" in payload else []
    if workflow and notice.occasion is Occasion.WORKFLOW_FAILED:
        failed = jobs.failures(db, workflow.id, _MOST_FAILURES)
        job_ids = [job.id for job in failed]
        payload["failed_jobs"] = msgspec.to_builtins([_failure(job) for job in failed])
    redactor = Redactor(settings, _environments(db, workflow, job_ids), MASK)
    payload |= {key: redactor.value(key, payload[key]) for key in _FREE_TEXT if key in payload}
    for job in payload.get("failed_jobs", ()):  # Only now, or a secret might be cut in two.
        job["stderr_tail"] = [shortened(line, _LONGEST_LINE) for line in job["stderr_tail"]]
    text = text_of(notice.occasion, payload, workflow, lambda one: redactor.value("", one))
    number = notice.event_id or events.reserve_id(db)
    return NotificationBody(number, notice.occasion, notice.time, payload, text)


def _failure(job: JobView) -> FailedJob:
    tail = stderr_lines(job, _TAIL_LINES)
    return FailedJob(job.id, job.name, job.status, job.exit_code, job.cause, job.note, tail)


def _environments(
    db: Transaction, workflow: WorkflowView | None, job_ids: list[int]
) -> Iterator[Mapping[str, str]]:
    """Yield each set of named values whose secrets might turn up in an error or a question."""
    yield os.environ
    if workflow:
        yield json.loads(environments.as_json(db, workflow.id))
        yield {name: one for name, one in workflow.inputs.items() if isinstance(one, str)}
    yield from jobs.own_environments(db, job_ids)
