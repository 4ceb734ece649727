"""Reads the run history. Filters walk an index from its newest end, so paging stays cheap."""

import time
from collections.abc import Collection
from itertools import product
from typing import Any

import msgspec
from msgspec import Struct, structs

from orchestrator.store.db import text_index
from orchestrator.store.db.conditions import policy_key
from orchestrator.store.db.rows import LARGEST_ID, Transaction, column, listed, scalar, select
from orchestrator.store.queries.jobs import FIGURES, LATEST_ATTEMPT
from protocol.ai_runs import Report, Tokens
from protocol.runs import RunOrder, RunStatus, RunView, Trigger
from protocol.schedules import ScheduleFailure
from protocol.status import WorkKind

_SHOWN_IN_A_LIST = 1_000
_MANY = 1_000


class RunFilter(Struct, frozen=True):
    """Selects the runs that `matching` returns."""

    statuses: Collection[RunStatus] = ()
    triggers: Collection[Trigger] = ()
    profile: str | None = None
    prompt: str | None = None
    schedule: str | None = None
    agent: str | None = None  # Or a circuit.
    workflow_id: int | None = None
    search: str | None = None
    since: float | None = None
    before: int | None = None  # The id of the last run of the page before.
    limit: int = 50
    order: RunOrder | None = None  # With an order, `before` counts the runs of earlier pages.


# The most selective filters come first. The first one that applies chooses the index.
_TESTS = {
    "schedule": ("runs_by_schedule", "j.schedule = :schedule"),
    "prompt": ("runs_by_prompt", "j.prompt = :prompt"),
    "profile": ("runs_by_profile", "j.profile = :profile"),
    "status": ("runs_by_status", "j.run_status = :status"),
    "workflow_id": ("jobs_by_workflow", "j.workflow_id = :workflow_id"),
    "trigger": ("runs_by_trigger", "j.triggered_by = :trigger"),
    "agent": (
        "runs_gated",
        "j.is_gated AND (SELECT :agent IN (agent, circuit) FROM queues WHERE id = j.queue_id)",
    ),
}
_SINCE = """:since <= coalesce(
    (SELECT max(started_at) FROM attempts WHERE job_id = j.id),
    (SELECT created_at FROM workflows WHERE id = j.workflow_id))"""
_SORT_KEYS = {
    "name": "(coalesce(q.agent || ' ', '') || j.name) COLLATE NOCASE",
    "started": "a.started_at",
    "duration": "coalesce(a.ended_at, :now) - a.started_at",
    "memory": "a.peak_memory",
}


def get(db: Transaction, job_id: int) -> RunView:
    return _views(db, [job_id], 2**30)[0]


def matching(db: Transaction, wanted: RunFilter) -> list[RunView]:
    """Return the runs that match the filter, in its order or else newest first."""
    if wanted.order:
        every = _matching_ids(db, structs.replace(wanted, before=None, limit=LARGEST_ID))
        page = _sorted(db, every, wanted.order, wanted.before or 0, wanted.limit)
    else:
        page = sorted(_matching_ids(db, wanted), reverse=True)[: wanted.limit]
    views = {one.id: one for one in _views(db, page, _SHOWN_IN_A_LIST)}
    return [views[job_id] for job_id in page]


def _sorted(db: Transaction, ids: list[int], order: RunOrder, skip: int, limit: int) -> list[int]:
    """Return one page of these runs. No index holds these orders, so this reads all of them."""
    key, direction = _SORT_KEYS[order.lstrip("-")], "DESC" if order.startswith("-") else "ASC"
    sql = f"""SELECT j.id FROM json_each(:ids) e CROSS JOIN jobs j ON j.id = e.value
        LEFT JOIN queues q ON q.id = j.queue_id {LATEST_ATTEMPT}
        ORDER BY {key} {direction} NULLS LAST, j.id DESC LIMIT :limit OFFSET :skip"""
    return column(db, sql, {"ids": listed(ids), "now": time.time(), "skip": skip, "limit": limit})


def _matching_ids(db: Transaction, wanted: RunFilter) -> list[int]:
    given = structs.asdict(wanted) | {
        "before": wanted.before or LARGEST_ID,
        "floor": _floor(db, wanted.since) if wanted.since else 0,
        "phrase": wanted.search and text_index.query_for(db, wanted.search),
        "indexed": wanted.search and text_index.last_indexed(db),
    }
    pairs = product(set(wanted.statuses) or [None], set(wanted.triggers) or [None])
    return [one for s, t in pairs for one in _ids(db, given | {"status": s, "trigger": t})]


def _ids(db: Transaction, given: dict[str, Any]) -> list[int]:
    chosen = [pair for key, pair in _TESTS.items() if given[key] is not None]
    tests = ["j.hook = ''", *(test for _, test in chosen), *([_SINCE] if given["since"] else [])]
    source, key = f"jobs j {f'INDEXED BY {chosen[0][0]}' if chosen else 'NOT INDEXED'}", "j.id"
    unindexed = []
    if given["search"]:
        sql = f"""SELECT j.id FROM jobs j NOT INDEXED {text_index.JOINS}
            WHERE j.id > :indexed AND j.id < :before AND {" AND ".join(tests)}
                AND instr(unicode_lower({text_index.TEXT}), unicode_lower(:search))
            ORDER BY j.id DESC LIMIT :limit"""
        unindexed = column(db, sql, given)
    if given["phrase"]:
        source, key = "run_texts t CROSS JOIN jobs j NOT INDEXED ON j.id = t.rowid", "t.rowid"
        tests.append("run_texts MATCH :phrase")
    elif given["search"]:
        tests.append(
            "instr(lower((SELECT text FROM run_texts WHERE rowid = j.id)), lower(:search))"
        )
    sql = f"""SELECT j.id FROM {source} WHERE {key} < :before AND {key} >= :floor
        AND {" AND ".join(tests)} ORDER BY {key} DESC LIMIT :limit"""
    return unindexed + column(db, sql, given)


def _floor(db: Transaction, since: float) -> int:
    """Return a job id below which no job is as recent as `since`.

    If many workflows are that recent, return 0: a page then fills before the bound would matter.
    """
    recent = column(
        db,
        f"""SELECT id FROM workflows WHERE ended_at >= :since
        UNION ALL SELECT id FROM workflows
        WHERE ended_at IS NULL AND (started_at IS NOT NULL OR created_at >= :since)
        LIMIT {_MANY}""",
        {"since": since},
    )
    if len(recent) == _MANY:
        return 0
    first = "SELECT min(id) FROM jobs WHERE workflow_id = ?"
    return int(scalar(db, first, (min(recent),)) or 0) if recent else LARGEST_ID


def _views(db: Transaction, job_ids: list[int], longest: int) -> list[RunView]:
    found = select(
        db,
        RunView,
        f"""SELECT j.id, j.run_status AS status, j.name, j.prompt, j.profile, j.schedule, j.note,
            j.triggered_by AS trigger, j.attempt_id, j.workflow_id, j.timeout_secs,
            j.reason, j.kind, j.memory_limit AS memory_limit_bytes, q.agent, q.num_cpus,
            coalesce({policy_key("folder")}, w.folder) AS workspace,
            coalesce({policy_key("pty")}, 0) AS pty,
            iif(q.is_for_prompts, q.fallback_from, NULL) AS fallback_from,
            {policy_key("ai.tool")} AS tool,
            iif({policy_key("ai.tool")} IS NULL, NULL,
                coalesce({policy_key("ai.access")}, 'read')) AS access,
            substr(j.command, 1, :longest) AS command, substr(p.text, 1, :longest) AS prompt_text,
            iif(w.is_one_off OR w.is_direct, NULL, w.name) AS workflow,
            w.created_at, w.scheduled_for, w.rerun_of, {FIGURES}
        FROM jobs j CROSS JOIN queues q ON q.id = j.queue_id
        CROSS JOIN workflows w ON w.id = j.workflow_id
        LEFT JOIN job_prompts p ON p.job_id = j.id {LATEST_ATTEMPT}
        WHERE j.id IN (SELECT value FROM json_each(:ids)) ORDER BY j.id DESC""",
        {"ids": listed(job_ids), "longest": longest},
    )
    return [_with_report(db, one, longest) if one.kind is WorkKind.PROMPT else one for one in found]


def _with_report(db: Transaction, run: RunView, longest: int) -> RunView:
    sql = """SELECT substr(json_extract(value, '$'), 1, ?) FROM results
        WHERE job_id = ? AND forwards_to IS NULL"""
    answer, report = scalar(db, sql, (longest, run.id)), report_of(db, run.id) or Report()
    check = report.check and structs.replace(report.check, output=report.check.output[-longest:])
    keys = ("session_id", "tokens", "cost_usd", "denied", "branch")
    reported = {key: getattr(report, key) for key in keys}
    return structs.replace(run, answer=answer, check=check, **reported)


def report_of(db: Transaction, job_id: int) -> Report | None:
    """Return what the job's ended attempts reported, as one report, or None if none did.

    Tokens, cost and denials are summed. The rest is from the latest attempt that knew it.
    """
    sql = "SELECT report FROM attempts WHERE job_id = ? AND report IS NOT NULL ORDER BY id DESC"
    reports = [msgspec.json.decode(one, type=Report) for one in column(db, sql, (job_id,))]
    if not reports:
        return None
    used = [one.tokens for one in reports if one.tokens]
    costs = [one.cost_usd for one in reports if one.cost_usd is not None]
    tree = next((one for one in reports if one.base_commit or one.branch or one.ending), reports[0])
    return structs.replace(
        reports[0],
        session_id=next((one.session_id for one in reports if one.session_id), None),
        tokens=Tokens(sum(t.input for t in used), sum(t.output for t in used)) if used else None,
        cost_usd=round(sum(costs), 9) if costs else None,
        denied=tuple(dict.fromkeys(what for one in reversed(reports) for what in one.denied)),
        branch=tree.branch,
        base_commit=tree.base_commit,
        worktree=tree.worktree,
    )


def only_job(db: Transaction, workflow_id: int) -> int | None:
    """Return the id of a one-off run's job, or None for any other workflow."""
    sql = """SELECT j.id FROM workflows w CROSS JOIN jobs j ON j.workflow_id = w.id
        WHERE w.id = ? AND w.is_one_off AND j.hook = ''"""
    job_id: int | None = scalar(db, sql, (workflow_id,))
    return job_id


def failure_to_start(db: Transaction, workflow_id: int) -> ScheduleFailure | None:
    """Return the failure, if this workflow stands for a scheduled run that could not start."""
    sql = """SELECT w.schedule, x.scheduled_for, x.note AS error, x.workflow_id, j.id AS job_id
        FROM windows x CROSS JOIN workflows w ON w.id = x.workflow_id
        CROSS JOIN jobs j ON j.workflow_id = w.id
        WHERE x.workflow_id = ? AND x.outcome = 'failed' LIMIT 1"""
    return next(iter(select(db, ScheduleFailure, sql, (workflow_id,))), None)


def latest_failure_to_start(db: Transaction, schedule: str) -> ScheduleFailure | None:
    """Return the failure, if the schedule's latest run could not start."""
    sql = "SELECT workflow_id FROM jobs WHERE schedule = ? ORDER BY id DESC LIMIT 1"
    return failure_to_start(db, scalar(db, sql, (schedule,)) or 0)


def workflow_names(db: Transaction, schedule: str) -> list[str]:
    """Return the names of the workflows that the schedule has started."""
    return column(db, "SELECT DISTINCT name FROM workflows WHERE schedule = ?", (schedule,))


def mark_retried(db: Transaction, job_id: int) -> None:
    """Set the job's trigger to `retry`."""
    db.execute("UPDATE jobs SET triggered_by = 'retry' WHERE id = ?", (job_id,))
