"""Stores plans and tasks: a workflow and its agent jobs, as an agent's caller sees them."""

from collections import defaultdict
from typing import Any

import msgspec
from msgspec import Raw

from orchestrator.store import results
from orchestrator.store.db.rows import Transaction, as_json, dictionaries, listed, scalar
from protocol.agents import AgentError, Result
from protocol.errors import NotFound, quoted
from protocol.messages import Call
from protocol.status import DEAD, JobStatus, task_status
from protocol.values import as_id
from protocol.views import PlanView, TaskView

_MOST_RESULT_BYTES = 32 << 20


def find(db: Transaction, key: str) -> PlanView:
    """Return the plan with this id or this workflow id, or raise NotFound."""
    row = db.execute(
        "SELECT id, status, workflow_id, correlation_id FROM plans WHERE id = ? OR workflow_id = ?",
        (key.lower(), as_id(key)),
    ).fetchone()
    if row is None:
        raise NotFound(f"There is no plan {quoted(key)}. `orch list --all` shows their workflows.")
    plan_id, status, workflow_id, correlation_id = row
    sql = "SELECT status FROM events WHERE workflow_id = ? AND type = 'plan_updated' ORDER BY id"
    history = [status for (status,) in db.execute(sql, (workflow_id,))]
    tasks = _tasks(db, "j.workflow_id = ?", workflow_id)
    errors = (task.last_error for task in tasks if task.status != "succeeded")
    error = next(filter(None, errors), None) if status == "failed" else None
    return PlanView(plan_id, status, tasks, history, error, workflow_id, correlation_id)


def dead_letters(db: Transaction) -> list[TaskView]:
    """Return the tasks that have failed for good."""
    return _tasks(db, f"t.last_error IS NOT NULL AND j.status {DEAD}")


def find_task(db: Transaction, key: str) -> TaskView:
    """Return the task with this id or this job id, or raise NotFound."""
    if found := _tasks(db, "t.id = ? OR t.job_id = ?", key.lower(), as_id(key)):
        return found[0]
    raise NotFound(f"There is no task {quoted(key)}. See `orch dead-letters`.")


def result_of(db: Transaction, job_id: int) -> Result | None:
    stored = scalar(db, "SELECT result FROM tasks WHERE job_id = ?", (job_id,))
    return msgspec.json.decode(stored, type=Result) if stored else None


def calls(db: Transaction, job_ids: list[int]) -> dict[int, Call]:
    """Return the agent call of each of these jobs that has one, by job id."""
    if not job_ids:
        return {}
    rows = db.execute(
        """SELECT t.job_id, j.barrier_id, t.agent, t.action, p.id, t.id, p.correlation_id,
            t.payload, p.context
        FROM tasks t CROSS JOIN jobs j ON j.id = t.job_id CROSS JOIN plans p USING (workflow_id)
        WHERE t.job_id IN (SELECT value FROM json_each(?))""",
        (listed(job_ids),),
    ).fetchall()
    contexts = {barrier: _results(db, barrier) for barrier in {row[1] for row in rows} if barrier}
    return {
        job_id: Call(
            agent, action, plan, task, correlation, Raw(payload), _context(own, contexts.get(on))
        )
        for job_id, on, agent, action, plan, task, correlation, payload, own in rows
    }


def save_result(db: Transaction, job_id: int, result: Result, now: float) -> None:
    """Store a task's result, and copy its data to each user data record that the job writes."""
    db.execute("UPDATE tasks SET result = ? WHERE job_id = ?", (as_json(result), job_id))
    db.execute(
        """UPDATE user_data SET data = ?, updated_at = ?
        WHERE id IN (SELECT user_data_id FROM job_user_data WHERE job_id = ? AND is_output)""",
        (as_json(result.data), now, job_id),
    )


def save_error(db: Transaction, job_id: int, error: AgentError) -> None:
    db.execute("UPDATE tasks SET last_error = ? WHERE job_id = ?", (as_json(error), job_id))


def _context(own: str, with_results: Raw | None) -> Raw:
    """Return the caller's context, joined by the dependencies' results if there are any."""
    if with_results is None:
        return Raw(own)
    if not (isinstance(given := msgspec.json.decode(own), dict) and given):
        return with_results
    return Raw(as_json(given | msgspec.json.decode(with_results, type=dict[str, Raw])))


def _results(db: Transaction, barrier_id: int) -> Raw:
    """Return a job's context: the results of the jobs that it depends on."""
    found, room = {}, _MOST_RESULT_BYTES
    for job_id, name in db.execute(
        """SELECT j.id, j.name FROM barrier_members m CROSS JOIN jobs j ON j.id = m.job_id
        WHERE m.barrier_id = ? AND (j.kind = 'agent_call' OR j.is_expanded
            OR EXISTS (SELECT 1 FROM results WHERE job_id = j.id))""",
        (barrier_id,),
    ):
        if (text := results.as_json(db, job_id)) is not None:
            if (room := room - len(text)) < 0:
                return Raw(as_json({"results": None}))
            found[name] = Raw(text)
    return Raw(as_json({"results": found}))


def _tasks(db: Transaction, condition: str, *parameters: Any) -> list[TaskView]:
    rows = list(
        dictionaries(
            db,
            f"""SELECT t.id, t.agent AS agent_id, t.action, t.last_error, t.job_id, j.name,
                j.status, j.attempt_id, j.workflow_id, p.id AS plan_id
            FROM tasks t JOIN jobs j ON j.id = t.job_id JOIN plans p USING (workflow_id)
            WHERE {condition} ORDER BY t.job_id""",
            parameters,
        )
    )
    histories = _histories(db, {row["workflow_id"] for row in rows})
    for row in rows:
        row["status"] = task_status(JobStatus(row["status"]), row["attempt_id"])
        row["history"] = histories[row["job_id"]]
        row["last_error"] = msgspec.json.decode(row["last_error"] or "null")
    return msgspec.convert(rows, list[TaskView])


def _histories(db: Transaction, workflow_ids: set[int]) -> dict[int, list[str]]:
    """Return each task's past statuses, by job id.

    A retry appears as one `retried`, without another `dispatched` and `in_progress`.
    """
    histories: dict[int, list[str]] = defaultdict(lambda: ["queued"])
    seen = set()
    for job_id, number, attempt_id in db.execute(
        """SELECT job_id, status, attempt_id FROM events
        WHERE workflow_id IN (SELECT value FROM json_each(?)) AND type = 'task_updated'
        ORDER BY id""",
        (listed(workflow_ids),),
    ):
        status = task_status(JobStatus(number), attempt_id)
        key = job_id, status, 0 if status in ("dispatched", "in_progress") else attempt_id
        if status != "queued" and key not in seen:
            seen.add(key)
            histories[job_id].append(status)
    return histories
