"""Copies a stored job, exactly as it was defined, into a new one-off run."""

from typing import Any
from uuid import uuid4

from orchestrator.store.agents import plans
from orchestrator.store.db.rows import Transaction, dictionaries, insert
from orchestrator.store.graph.definition import JobDefinition, QueueShape
from protocol.status import WorkKind


def copy_job(db: Transaction, job_id: int, now: float) -> int:
    """Copy the job into a new workflow, and return that workflow's id. It is not started."""

    def row(table: str, key: str, value: int | None, names: str) -> dict[str, Any]:
        return next(dictionaries(db, f"SELECT {names} FROM {table} WHERE {key} = ?", (value,)), {})

    old = row("jobs", "id", job_id, "workflow_id")
    own = [key for key in JobDefinition._fields if key not in JobDefinition._field_defaults]
    job = row("jobs", "id", job_id, ", ".join(["name", "schedule", *own]))
    workflow = row(
        "workflows",
        "id",
        old["workflow_id"],
        "spec, folder, output_dir, umask, process_limits, schedule, scheduled_for",
    )
    new = {"name": job["name"], "rerun_of": job_id, "is_one_off": True, "created_at": now}
    workflow_id = insert(db, "workflows", triggered_by="retry", **workflow, **new)

    def add(table: str, values: dict[str, Any]) -> int | None:
        return insert(db, table, workflow_id=workflow_id, **values) if values else None

    add(
        "environments",
        row("environments", "workflow_id", old["workflow_id"], "inherits, variables"),
    )
    shape = ", ".join(QueueShape._fields)
    links = {
        "queue_id": add("queues", row("queues", "id", job["queue_id"], shape)),
        "handler_id": add(
            "failure_handlers", row("failure_handlers", "id", job["handler_id"], "name, rules")
        ),
    }
    if job["kind"] == WorkKind.HOOK:  # Its copy belongs to no other job.
        job["kind"] = WorkKind.COMMAND
    copy = add("jobs", job | links | {"triggered_by": "retry"})
    if prompt := row("job_prompts", "job_id", job_id, "text"):
        insert(db, "job_prompts", job_id=copy, **prompt)
    for call in plans.calls(db, [job_id]).values():
        context = bytes(call.context).decode()
        add("plans", {"id": str(uuid4()), "correlation_id": str(uuid4()), "context": context})
        task = row("tasks", "job_id", job_id, "agent, action, payload")
        insert(db, "tasks", job_id=copy, id=str(uuid4()), **task)
    return workflow_id
