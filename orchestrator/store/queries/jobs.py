"""Reads jobs and their attempts."""

from collections.abc import Collection

import msgspec
from msgspec import Struct, structs

from orchestrator.spec.schema import Rule
from orchestrator.store.db.rows import (
    Parameters,
    Transaction,
    as_json,
    column,
    listed,
    scalar,
    select,
)
from orchestrator.store.graph.policy import read_policy
from protocol.errors import Conflict, NotFound, quoted, suggest
from protocol.status import DEAD, NOT_FINAL, UNSUCCESSFUL, Hold, JobStatus, Reason, StatusSet
from protocol.values import as_id
from protocol.views import AttemptView, HandlerView, JobView

FIGURES = """a.exit_code, a.cause, a.started_at, a.ended_at,
    round(a.ended_at - a.started_at, 6) AS duration_secs, a.cpu_secs,
    a.peak_memory AS peak_memory_bytes, a.stdout, a.stderr,
    a.runner_id AS runner, a.stderr_tail AS runner_stderr"""
LATEST_ATTEMPT = """LEFT JOIN attempts a ON a.id = (
    SELECT max(id) FROM attempts WHERE job_id = j.id AND started_at IS NOT NULL
)"""


class JobFilter(Struct, frozen=True):
    """Selects the jobs that `matching` returns."""

    workflow_id: int | None = None
    statuses: Collection[JobStatus] = ()
    hooks: bool = False  # Actions and recovery scripts in place of jobs.
    limit: int | None = None
    past: int | None = None  # The id of the last job of the page before.
    newest_first: bool = False
    agent: str | None = None
    search: str | None = None  # Text in the name or the command.


def find(db: Transaction, job: str, workflow_id: int | None = None) -> JobView:
    """Return the job with this id or, failing that, the latest with this name.

    The prefixes in `id:7` and `name:7` say which is meant. Raises NotFound if nothing matches.
    """
    within = "(:workflow IS NULL OR j.workflow_id = :workflow)"
    number, name = as_id(job.removeprefix("id:")), job.removeprefix("name:")
    is_only_an_id = number is not None and job.startswith("id:")
    parameters = {"id": number, "name": name, "whole": job, "workflow": workflow_id}
    # The second is for a job whose own name starts with `name:`.
    by_name = ("j.name = :name AND j.hook = ''", "j.name = :whole AND j.hook = ''")
    for condition in ("j.id = :id", *(() if is_only_an_id else by_name)):
        tail = f"{condition} AND {within} ORDER BY j.workflow_id DESC LIMIT 1"
        if found := _views(db, tail, parameters):
            return found[0]
    names = f"SELECT name FROM jobs j WHERE {within} AND hook = '' ORDER BY id DESC LIMIT 2000"
    place = "" if workflow_id is None else f" in workflow {workflow_id}"
    known = column(db, names, parameters) if number is None else []
    remedy = suggest(name, known, f"See `orch jobs {workflow_id or 'ID'}`.")
    raise NotFound(f"There is no job {quoted(name) if number is None else number}{place}.{remedy}")


def find_surely(db: Transaction, job: str, workflow_id: int) -> JobView:
    """Find a job that is to be changed, raising Conflict if `job` could mean two jobs."""
    found = find(db, job, workflow_id)
    sql = "SELECT 1 FROM jobs WHERE name = ? AND workflow_id = ? AND hook = ''"
    if found.name != job and scalar(db, sql, (job, workflow_id)):
        raise Conflict(f"{job} is one job's id and another's name. Write id:{job} or name:{job}.")
    return found


def matching(db: Transaction, wanted: JobFilter) -> list[JobView]:
    tests = {
        "j.hook != ''" if wanted.hooks else "j.hook = ''": True,
        f"j.id {'<' if wanted.newest_first else '>'} :past": wanted.past is not None,
        "j.workflow_id = :workflow_id": wanted.workflow_id is not None,
        "j.status IN (SELECT value FROM json_each(:statuses))": wanted.statuses,
        "q.agent = :agent": wanted.agent is not None,
        "instr(lower(j.name || char(10) || j.command), lower(:search))": wanted.search,
    }
    conditions = " AND ".join(test for test, applies in tests.items() if applies)
    given = structs.asdict(wanted) | {
        "statuses": listed(wanted.statuses),
        "limit": wanted.limit or -1,
    }
    order = "DESC" if wanted.newest_first else "ASC"
    return _views(db, f"{conditions} ORDER BY j.id {order} LIMIT :limit", given)


def failure_handler(db: Transaction, handler_id: int) -> HandlerView:
    for found in select(
        db, HandlerView, "SELECT * FROM failure_handlers WHERE id = ?", (handler_id,)
    ):
        rules = msgspec.json.decode(found.rules, type=list[Rule])  # Stored without defaults.
        return structs.replace(found, rules=as_json([structs.asdict(rule) for rule in rules]))
    raise NotFound(
        f"There is no failure handler {handler_id}. A job's failure_handler_id names one."
    )


def attempts_of(db: Transaction, job_id: int) -> list[AttemptView]:
    """Return the job's attempts that have started, oldest first."""
    return select(
        db,
        AttemptView,
        f"""SELECT a.attempt_id, a.run_id, a.error, {FIGURES} FROM attempts a
        WHERE a.job_id = ? AND a.started_at IS NOT NULL ORDER BY a.id""",
        (job_id,),
    )


def unfinished_blockers(db: Transaction, job_id: int, limit: int) -> tuple[list[JobView], int]:
    """Return up to `limit` of the job's unfinished dependencies, and their total number."""
    count = "SELECT unfinished FROM barriers WHERE id = (SELECT barrier_id FROM jobs WHERE id = ?)"
    return _blockers(db, job_id, NOT_FINAL, limit), scalar(db, count, (job_id,)) or 0


def failed_blockers(db: Transaction, job_id: int, limit: int) -> list[JobView]:
    """Return up to `limit` of the job's dependencies that ended without success."""
    return _blockers(db, job_id, UNSUCCESSFUL, limit)


def unmet_dependencies(db: Transaction, job_id: int, limit: int) -> list[JobView]:
    """Return up to `limit` dependencies that would keep the job from running in its workflow."""
    tail = f"""j.id IN (
        SELECT job_id FROM barrier_members
        WHERE barrier_id = (SELECT barrier_id FROM jobs WHERE id = ?)
    ) AND NOT (j.status = {JobStatus.COMPLETED} OR j.status {DEAD} AND j.allow_failure
        OR j.status = {JobStatus.DISABLED} AND j.reason IS NOT '{Reason.SKIPPED}')
    ORDER BY j.id LIMIT ?"""
    return _views(db, tail, (job_id, limit))


def awaiting_approval(db: Transaction, workflow_id: int | None) -> list[JobView]:
    """Return the jobs of one workflow, or of all, that are waiting for a person."""
    tail = f"""j.hold = '{Hold.APPROVAL}' AND j.status = {JobStatus.BLOCKED}
        AND (:id IS NULL OR j.workflow_id = :id) ORDER BY j.id"""
    return _views(db, tail, {"id": workflow_id})


def failures(db: Transaction, workflow_id: int, limit: int) -> list[JobView]:
    """Return the workflow's first jobs that have failed for good, without `allow_failure`."""
    tail = f"""j.workflow_id = ? AND j.hook = '' AND j.status {DEAD} AND NOT j.allow_failure
        ORDER BY j.id LIMIT ?"""
    return _views(db, tail, (workflow_id, limit))


def own_environments(db: Transaction, job_ids: list[int]) -> list[dict[str, str]]:
    """Return the `env` that each of these jobs sets for itself."""
    sql = "SELECT policy FROM jobs WHERE id IN (SELECT value FROM json_each(?))"
    return [read_policy(policy).env or {} for policy in column(db, sql, (listed(job_ids),))]


def hold_of(db: Transaction, job_id: int) -> tuple[str | None, str | None]:
    """Return the job's Hold, and why it was not taken from the cache. Either may be None."""
    hold, miss = db.execute("SELECT hold, cache_miss FROM jobs WHERE id = ?", (job_id,)).fetchone()
    return hold, miss


def holders(db: Transaction, job_id: int) -> list[JobView]:
    """Return the recovery script or the action that must end before this job can start."""
    tail = f"""j.id = (SELECT held_by FROM jobs WHERE id = :job)
        OR j.workflow_id = (SELECT workflow_id FROM jobs WHERE id = :job AND hook != 'action')
            AND j.hook = 'action' AND j.status {NOT_FINAL}"""
    return _views(db, tail, {"job": job_id})


def queue_of(db: Transaction, job_id: int) -> int:
    return int(scalar(db, "SELECT queue_id FROM jobs WHERE id = ?", (job_id,)))


def _blockers(db: Transaction, job_id: int, statuses: StatusSet, limit: int) -> list[JobView]:
    tail = f"""j.status {statuses} AND j.id IN (
        SELECT job_id FROM barrier_members
        WHERE barrier_id = (SELECT barrier_id FROM jobs WHERE id = ?)
    ) ORDER BY j.id LIMIT ?"""
    return _views(db, tail, (job_id, limit))


def _views(db: Transaction, tail: str, parameters: Parameters) -> list[JobView]:
    return select(
        db,
        JobView,
        f"""SELECT j.id, j.name, label(j.status) AS status, j.attempt_id, j.note, j.workflow_id,
            nullif(j.hook, '') AS hook, q.agent, q.circuit, j.command, j.priority, j.not_before,
            j.reason, j.kind, j.added_by, j.allow_failure,
            j.handler_id AS failure_handler_id, {FIGURES}
        FROM jobs j CROSS JOIN queues q ON q.id = j.queue_id {LATEST_ATTEMPT}
        WHERE {tail}""",
        parameters,
    )
