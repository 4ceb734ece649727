"""Copies a stored job, exactly as it was defined, into a new one-off run."""

import json
import re
from typing import Any
from uuid import uuid4

import msgspec
from msgspec import structs

from config.environment import USER_DATA_IDS, copied_ids
from orchestrator.spec.late_values import Filler
from orchestrator.store import results
from orchestrator.store.agents import plans
from orchestrator.store.db.rows import Transaction, as_json, dictionaries, insert
from orchestrator.store.graph import fallbacks
from orchestrator.store.graph.definition import JobDefinition, QueueShape
from orchestrator.store.graph.policy import read_policy
from protocol.errors import Conflict, quoted
from protocol.status import WorkKind


def copy_job(db: Transaction, job_id: int, now: float) -> int:
    """Copy the job into a new workflow, and return that workflow's id. It is not started."""
    try:
        return _copy(db, job_id, now)
    except ValueError as error:
        raise Conflict(f"Job {job_id} cannot be run again: {error}") from None


def _copy(db: Transaction, job_id: int, now: float) -> int:
    def row(table: str, key: str, value: int | None, names: str) -> dict[str, Any]:
        return next(dictionaries(db, f"SELECT {names} FROM {table} WHERE {key} = ?", (value,)), {})

    old = row("jobs", "id", job_id, "workflow_id")
    own = [key for key in JobDefinition._fields if key not in JobDefinition._field_defaults]
    job = row("jobs", "id", job_id, ", ".join(["name", "schedule", *own]))
    job |= fallbacks.own_columns(db, job_id)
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

    queue = row("queues", "id", job["queue_id"], ", ".join(["fallback_from", *QueueShape._fields]))
    if first := queue.pop("fallback_from"):  # It starts at the agent or profile that it names.
        queue["circuit" if queue["is_for_prompts"] else "agent"] = first
    links = {
        "queue_id": add("queues", queue),
        "handler_id": add(
            "failure_handlers", row("failure_handlers", "id", job["handler_id"], "name, rules")
        ),
    }
    if job["kind"] == WorkKind.HOOK:  # Its copy belongs to no other job.
        job["kind"] = WorkKind.COMMAND
    job, filler = _with_results(db, job_id, old["workflow_id"], job)
    copy = add("jobs", job | links | {"triggered_by": "retry"})
    _copy_files(db, job_id, copy, workflow_id)
    ids = _copy_user_data(db, old["workflow_id"], workflow_id)
    _link_user_data(db, job_id, copy, ids)
    environment = row("environments", "workflow_id", old["workflow_id"], "inherits, variables")
    variables = _with_copied_ids(environment["variables"], job["command"], ids)
    add("environments", environment | {"variables": variables})
    if prompt := row("job_prompts", "job_id", job_id, "text"):
        insert(db, "job_prompts", job_id=copy, text=filler.text(prompt["text"]))
    for call in plans.calls(db, [job_id]).values():
        context = bytes(call.context).decode()
        add("plans", {"id": str(uuid4()), "correlation_id": str(uuid4()), "context": context})
        task = row("tasks", "job_id", job_id, "action, payload") | {"agent": queue["agent"]}
        task["payload"] = as_json(filler.json(msgspec.json.decode(task["payload"])))
        insert(db, "tasks", job_id=copy, id=str(uuid4()), **task)
    return workflow_id


def _with_results(
    db: Transaction, job_id: int, workflow_id: int, job: dict[str, Any]
) -> tuple[dict[str, Any], Filler]:
    """Return the job with its results filled in, and the filler for its prompt or payload."""
    policy, name = read_policy(job["policy"]), quoted(job["name"])
    if policy.approval or policy.for_each is not None:
        raise Conflict(
            f"Job {name} has no command of its own to run again. "
            f"Use `orch reset-status {workflow_id} --job {job_id}`."
        )
    filler = results.Reader(db).filler(workflow_id, policy.sources or {})
    if not (policy.sources or policy.condition):
        return job, filler
    alone = structs.replace(policy.filled(filler), sources=None, condition=None, inputs=None)
    command = alone.command_of(job["kind"], job["command"], filler)
    return job | {"policy": as_json(alone), "command": command}, filler


def _copy_files(db: Transaction, job_id: int, copy: int | None, workflow_id: int) -> None:
    """Give the copy the job's input and output files."""
    given = {"job": job_id, "copy": copy, "workflow": workflow_id}
    db.execute(
        """INSERT INTO files (workflow_id, name, path) SELECT :workflow, name, path FROM files
        WHERE id IN (SELECT file_id FROM job_files WHERE job_id = :job)""",
        given,
    )
    db.execute(
        """INSERT INTO job_files SELECT :copy, new.id, link.is_output
        FROM job_files link JOIN files old ON old.id = link.file_id
        JOIN files new ON new.workflow_id = :workflow AND new.name = old.name
        WHERE link.job_id = :job""",
        given,
    )


def _copy_user_data(db: Transaction, old: int, new: int) -> dict[int, int]:
    """Copy all of a workflow's user data, since a job may ask for any. Return new ids by old."""
    sql = """SELECT id, name, is_ephemeral, updated_at, data, as_written FROM user_data
        WHERE workflow_id = ? ORDER BY id"""
    records = {record.pop("id"): record for record in dictionaries(db, sql, (old,))}
    return {key: insert(db, "user_data", workflow_id=new, **one) for key, one in records.items()}


def _link_user_data(db: Transaction, job_id: int, copy: int | None, ids: dict[int, int]) -> None:
    sql = "SELECT user_data_id, is_output FROM job_user_data WHERE job_id = ?"
    links = [(copy, ids[record], is_output) for record, is_output in db.execute(sql, (job_id,))]
    db.executemany("INSERT INTO job_user_data VALUES (?, ?, ?)", links)


def _with_copied_ids(stored: str, command: str, ids: dict[int, int]) -> str:
    """Add the variable that leads from the ids in the command to the copies of their records."""
    variables = json.loads(stored)
    earlier, copies = copied_ids(variables), {str(old): new for old, new in ids.items()}
    numbers = {one: earlier.get(one, one) for one in re.findall(r"\d+", command)}
    pairs = [f"{written}:{copies[old]}" for written, old in numbers.items() if old in copies]
    return json.dumps(variables | {USER_DATA_IDS: " ".join(pairs)}) if pairs else stored
