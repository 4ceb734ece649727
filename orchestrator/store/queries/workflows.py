"""Reads workflows."""

from collections import defaultdict
from typing import Any

import msgspec

from orchestrator.store.db.conditions import HAS_COUNTED_REASON, IS_LISTED, policy_key
from orchestrator.store.db.rows import LARGEST_ID, Transaction, column, dictionaries, scalar, select
from orchestrator.store.queries.queues import Queue
from protocol.errors import Conflict, NotFound, quoted, suggest
from protocol.status import DEAD, OUTSTANDING, WAITING, Hook, JobStatus, Reason, WorkflowState
from protocol.views import Outline, OutlinedJob, WorkflowView

# A line each for a workflow's name, its #id, and every input as name=value. A list is there twice:
# as JSON, and as a, b.
_SEARCHED = """name || char(10) || '#' || id || coalesce((
    SELECT group_concat(char(10) || i.key || '=' || CASE
        WHEN i.type IN ('true', 'false', 'null') THEN i.type
        WHEN i.type = 'array' THEN i.value || char(10) || i.key || '='
            || coalesce((SELECT group_concat(value, ', ') FROM json_each(i.value)), '')
        ELSE i.value END, '')
    FROM json_each(inputs) i), '')"""


def get(db: Transaction, workflow_id: int) -> WorkflowView:
    """Return the workflow, or raise NotFound."""
    if 0 < workflow_id < LARGEST_ID:
        for found in newest(db, before=workflow_id + 1, limit=1, with_calls=True):
            if found.id == workflow_id:
                return found
    advice = "See `orch list`."
    if db.execute("SELECT 1 FROM workflows WHERE name = ?", (str(workflow_id),)).fetchone():
        advice = f"For the latest one with that name, write `name:{workflow_id}`."
    raise NotFound(f"There is no workflow {workflow_id}. {advice}")


def latest(db: Transaction, name: str | None = None) -> int:
    """Return the id of the latest workflow, or of the latest with this name, or raise NotFound.

    A one-off run or a direct call is found only by name, and only if no other workflow has it.
    """
    choices = [IS_LISTED] if name is None else [f"name = :name AND {IS_LISTED}", "name = :name"]
    for condition in choices:
        sql = f"SELECT id FROM workflows WHERE {condition} ORDER BY id DESC LIMIT 1"
        if found := scalar(db, sql, {"name": name}):
            return int(found)
    if name is None:
        raise NotFound("There is no workflow yet. Start one with `orch run FILE`.")
    known = column(db, f"SELECT name FROM workflows WHERE {IS_LISTED} ORDER BY id DESC LIMIT 2000")
    remedy = suggest(name, known, "See `orch list`.")
    raise NotFound(f"There is no workflow named {quoted(name)}.{remedy}")


def exists(db: Transaction, workflow_id: int) -> bool:
    return bool(scalar(db, "SELECT 1 FROM workflows WHERE id = ?", (workflow_id,)))


def is_going(db: Transaction, workflow_id: int) -> bool:
    """Return whether the workflow exists and is not done."""
    return bool(scalar(db, "SELECT state != 'done' FROM workflows WHERE id = ?", (workflow_id,)))


def newest(
    db: Transaction,
    before: int | None,
    limit: int | None,
    with_calls: bool,
    name: str | None = None,
    search: str = "",
) -> list[WorkflowView]:
    """List workflows, newest first. `with_calls` includes direct calls and one-off runs."""
    kinds = "1" if with_calls else IS_LISTED
    kinds += "" if name is None else " AND name = :name"
    kinds += f" AND instr(unicode_lower({_SEARCHED}), unicode_lower(:search))" if search else ""
    rows = dictionaries(
        db,
        f"""SELECT id, name, run_id, state, is_direct, on_slurm, max_parallel, folder, output_dir,
            created_at, started_at, ended_at, inputs, after_id AS after, is_one_off,
            iif(state = 'done', duration_secs, NULL) AS duration_secs
        FROM workflows WHERE id < :before AND {kinds} ORDER BY id DESC LIMIT :limit""",
        {"before": before or LARGEST_ID, "limit": limit or -1, "name": name, "search": search},
    )
    return [_view(db, row) for row in rows]


def active(db: Transaction) -> list[WorkflowView]:
    """List the active workflows, without direct calls."""
    sql = "SELECT id FROM workflows WHERE state = 'active' AND NOT is_direct"
    return [get(db, workflow_id) for workflow_id in column(db, sql)]


def _view(db: Transaction, row: dict[str, Any]) -> WorkflowView:
    row |= _tally(db, row["id"], row["state"]) | {"inputs": msgspec.json.decode(row["inputs"])}
    if row["after"] and row["state"] == WorkflowState.ACTIVE:
        row["settled"] = False
    return msgspec.convert(row, WorkflowView, strict=False)


def _tally(db: Transaction, workflow_id: int, state: str) -> dict[str, object]:
    by_hook: dict[str, dict[JobStatus, int]] = defaultdict(dict)
    sql = "SELECT hook, status, n FROM job_counts WHERE workflow_id = ? AND n > 0 ORDER BY status"
    for hook, status, n in db.execute(sql, (workflow_id,)):
        by_hook[hook][JobStatus(status)] = n
    present = {status for counts in by_hook.values() for status in counts}
    if state != WorkflowState.ACTIVE:
        present.discard(JobStatus.READY)
    actions = by_hook[Hook.ACTION]
    sql = f"""SELECT reason, count(*) FROM jobs
        WHERE workflow_id = ? AND {HAS_COUNTED_REASON} GROUP BY 1"""
    by_reason = dict(db.execute(sql, (workflow_id,)))
    if not present.isdisjoint(DEAD):
        sql = f"SELECT count(*) FROM jobs WHERE workflow_id = ? AND allow_failure AND status {DEAD}"
        by_reason["allowed_failures"] = scalar(db, sql, (workflow_id,))
    return {
        **by_reason,
        "counts": {status.label: n for status, n in by_hook[""].items()},
        "total": sum(by_hook[""].values()),
        "complete": all(status.is_final for status in by_hook[""]),
        "settled": not any(status.is_active for status in present),
        "failed_actions": sum(actions.get(status, 0) for status in DEAD),
    }


def outline(db: Transaction, workflow_id: int) -> Outline:
    """Return the workflow's jobs, each with its command and the names of its dependencies."""
    name = get(db, workflow_id).name
    members: dict[int | None, list[str]] = defaultdict(list)
    for barrier_id, member in db.execute(
        """SELECT b.id, j.name FROM barriers b
        JOIN barrier_members m ON m.barrier_id = b.id JOIN jobs j ON j.id = m.job_id
        WHERE b.workflow_id = ? ORDER BY j.id""",
        (workflow_id,),
    ):
        members[barrier_id].append(member)
    rows = db.execute(
        f"""SELECT name, command, barrier_id, reason IS '{Reason.CACHED}',
            iif(reason IN ('{Reason.SKIPPED}', '{Reason.CANNOT_START}'), note, cache_miss)
        FROM jobs WHERE workflow_id = ? AND hook = '' ORDER BY id""",
        (workflow_id,),
    )
    jobs = [
        OutlinedJob(job, command, members[on], bool(is_cached), note)
        for job, command, on, is_cached, note in rows
    ]
    return Outline(name, jobs)


def demands(db: Transaction, workflow_id: int) -> list[tuple[Queue, str]]:
    """Return each queue that has jobs yet to start, with the name of the first such job."""
    queues = select(
        db,
        Queue,
        """SELECT q.*, w.is_direct, w.is_one_off, w.on_slurm, w.gpus, w.max_parallel,
            w.last_turn, 1 AS may_start
        FROM queues q JOIN workflows w ON w.id = q.workflow_id WHERE w.id = ?""",
        (workflow_id,),
    )
    firsts = db.execute(
        f"""SELECT queue_id, name, min(id) FROM jobs
        WHERE workflow_id = ? AND status {WAITING} GROUP BY queue_id""",
        (workflow_id,),
    )
    names = {queue_id: name for queue_id, name, _ in firsts}
    return [(queue, names[queue.id]) for queue in queues if queue.id in names]


def outside_inputs(db: Transaction, workflow_id: int) -> list[tuple[str, str]]:
    """Return (path, reader's name) for each file that no job makes and a job has yet to read."""
    rows = db.execute(
        f"""SELECT f.path, j.name, min(j.id) FROM files f
        JOIN job_files r ON r.file_id = f.id AND NOT r.is_output JOIN jobs j ON j.id = r.job_id
        WHERE f.workflow_id = ? AND j.status {WAITING} AND j.attempt_id = 1
            AND NOT EXISTS (
                SELECT 1 FROM job_files w JOIN jobs maker ON maker.id = w.job_id
                WHERE w.file_id = f.id AND w.is_output AND NOT maker.is_disabled
            )
        GROUP BY f.id""",
        (workflow_id,),
    )
    return [(path, reader) for path, reader, _ in rows]


def cached_files(db: Transaction, workflow_id: int) -> list[str]:
    """Return the stored paths of the files that the workflow's cached jobs read or write."""
    sql = f"""SELECT DISTINCT path FROM files f JOIN job_files ON file_id = f.id
        JOIN jobs j ON j.id = job_id WHERE f.workflow_id = ? AND {policy_key("cache")}"""
    return column(db, sql, (workflow_id,))


def has_always_jobs_to_run(db: Transaction, workflow_id: int) -> bool:
    """Return whether the workflow is going on, and has an `always` job that has not ended."""
    workflow = get(db, workflow_id)
    sql = f"SELECT 1 FROM jobs WHERE workflow_id = ? AND is_always AND status {OUTSTANDING}"
    return not workflow.settled and bool(scalar(db, sql, (workflow_id,)))


def is_stopping(db: Transaction, workflow_id: int) -> bool:
    """Return whether any of the workflow's open attempts has been asked to stop."""
    sql = """SELECT 1 FROM attempts a INDEXED BY attempts_open CROSS JOIN jobs j ON j.id = a.job_id
        WHERE a.ended_at IS NULL AND a.stop IS NOT NULL AND j.workflow_id = ?"""
    return bool(scalar(db, sql, (workflow_id,)))


def hold_until_after(db: Transaction, workflow_id: int, other_id: int) -> None:
    """Keep a workflow from beginning until another has ended. Raises NotFound or Conflict."""
    if get(db, workflow_id).state is not WorkflowState.CREATED:
        raise Conflict(f"Workflow {workflow_id} has begun already, so it cannot wait for another.")
    earlier: int | None = get(db, other_id).id
    while earlier:
        if earlier == workflow_id:
            raise Conflict(f"Workflow {workflow_id} would wait for itself. Name another.")
        earlier = scalar(db, "SELECT after_id FROM workflows WHERE id = ?", (earlier,))
    db.execute("UPDATE workflows SET after_id = ? WHERE id = ?", (other_id, workflow_id))


def skip_cache(db: Transaction, workflow_id: int) -> None:
    """Have the workflow's jobs run even if the cache has their results."""
    db.execute("UPDATE workflows SET skips_cache = 1 WHERE id = ?", (workflow_id,))


def with_key(db: Transaction, key: str) -> int | None:
    """Return the id of the workflow that was submitted with this idempotency key, if any."""
    found: int | None = scalar(db, "SELECT workflow_id FROM submission_keys WHERE key = ?", (key,))
    return found


def digest_of_key(db: Transaction, key: str) -> str | None:
    """Return the digest of what was submitted with this idempotency key, if it is known."""
    found: str | None = scalar(db, "SELECT digest FROM submission_keys WHERE key = ?", (key,))
    return found


def remember_key(db: Transaction, key: str, workflow_id: int, digest: str | None = None) -> None:
    """Store the idempotency key that a workflow was submitted with."""
    db.execute("INSERT INTO submission_keys VALUES (?, ?, ?)", (key, workflow_id, digest))
