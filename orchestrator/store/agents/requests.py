"""Stores who asked for a plan, and reads what its answer is made of."""

from typing import Annotated
from uuid import uuid4

import msgspec
from msgspec import Meta, Struct

from orchestrator.store.db.rows import Transaction, as_json, column, scalar
from protocol.status import DEAD, Reason
from protocol.views import TokenUsage

_Count = Annotated[int, Meta(ge=0, lt=2**50)]


class _Tokens(Struct):
    input_tokens: _Count
    output_tokens: _Count


class _Metadata(Struct):
    usage: _Tokens
    provider: str | None = None
    model: str | None = None


class _Reporting(Struct):
    """A task's result that reports its tokens."""

    metadata: _Metadata


def make_plan(db: Transaction, workflow_id: int, correlation_id: str, context: object) -> None:
    """Make a workflow that has not started the plan of a request, even if it calls no agent."""
    db.execute(
        """INSERT INTO plans (workflow_id, id, correlation_id, context) VALUES (?, ?, ?, ?)
        ON CONFLICT (workflow_id)
        DO UPDATE SET correlation_id = excluded.correlation_id, context = excluded.context""",
        (workflow_id, str(uuid4()), correlation_id, as_json(context)),
    )


def last_job(db: Transaction, workflow_id: int) -> int:
    """Return the id of the job that comes last in the workflow's file."""
    sql = "SELECT max(id) FROM jobs WHERE workflow_id = ? AND hook = '' AND added_by IS NULL"
    return int(scalar(db, sql, (workflow_id,)))


def first_failure(db: Transaction, workflow_id: int) -> int | None:
    """Return the id of the first job or action that has failed without `allow_failure`.

    A job comes before an action, and a copy before the `for_each` job that failed with it.
    """
    sql = f"""SELECT id FROM jobs
        WHERE workflow_id = ? AND status {DEAD} AND NOT allow_failure AND hook IN ('', 'action')
        ORDER BY hook, is_expanded, id LIMIT 1"""
    return next(iter(column(db, sql, (workflow_id,))), None)


def token_usage(db: Transaction, workflow_id: int) -> TokenUsage | None:
    """Add up the tokens that the plan's tasks report. A result from the cache has cost none."""
    reports = []
    for (stored,) in db.execute(
        """SELECT t.result FROM jobs j CROSS JOIN tasks t ON t.job_id = j.id
        WHERE j.workflow_id = ? AND t.result IS NOT NULL AND j.reason IS NOT ?""",
        (workflow_id, Reason.CACHED),
    ):
        try:
            reports.append(msgspec.json.decode(stored, type=_Reporting).metadata)
        except msgspec.ValidationError:
            continue  # An agent may put anything in its metadata.
    if not reports:
        return None
    providers, models = {one.provider for one in reports}, {one.model for one in reports}
    return TokenUsage(
        input_tokens=sum(one.usage.input_tokens for one in reports),
        output_tokens=sum(one.usage.output_tokens for one in reports),
        provider=providers.pop() if len(providers) == 1 else None,
        model=models.pop() if len(models) == 1 else None,
    )
