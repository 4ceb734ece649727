"""Writes the order for the driver of an AI run, and reads the driver's report into an outcome."""

import hashlib
import json
import re

import msgspec
from msgspec import structs

from config.settings import SOUNDS_SECRET, Settings
from orchestrator.store.agents import spending
from orchestrator.store.db.rows import Transaction, as_json
from orchestrator.store.graph import environments
from orchestrator.store.graph.policy import JobPolicy, ToolOptions
from orchestrator.store.lifecycle import Claimed
from orchestrator.store.queries.attempts import OpenAttempt
from protocol.ai_runs import Ending, Order, Report
from protocol.errors import quoted, shortened
from protocol.messages import Outcome
from protocol.status import Cause
from protocol.units import format_moment
from resilience.breaker import believed_reset

_LONGEST_MESSAGE = 1_000
_LONGEST_STEM = 30


def salt_of(created_at: float) -> str:
    """Return the ending of the names of a workflow's AI runs.

    Ids begin again in each home folder, and two of those may work on one repository.
    """
    return hashlib.sha256(repr(created_at).encode()).hexdigest()[:6]


def order_for(job: Claimed, policy: JobPolicy, command: str) -> Order:
    """Return the order for an attempt. `command` is what a profile without a tool runs."""
    stem = "-".join(re.findall("[a-z0-9]+", job.name.lower()))[:_LONGEST_STEM].strip("-")
    salt = salt_of(job.created_at)
    name, ai = f"{stem or 'run'}-{job.job_id}-{salt}", policy.ai or ToolOptions()
    order = Order(
        f"{job.output_dir}/ai_runs/{name}",
        name,
        command=None if ai.tool else command,
        check=policy.check,
        worktree=bool(policy.worktree),
        **structs.asdict(ai),
    )
    return structs.replace(order, max_rounds=policy.max_rounds or order.max_rounds)


def with_report(
    db: Transaction, attempt: OpenAttempt, outcome: Outcome, settings: Settings, now: float
) -> Outcome:
    """Charge the attempt to its profile, and return the outcome as its report explains it."""
    try:
        report = msgspec.json.decode(outcome.report_json or "", type=Report)
    except msgspec.DecodeError as error:
        outcome = structs.replace(outcome, report_json=None)
        what = f"the report of its tool's run cannot be read: {error}"
        return (
            outcome if outcome.cause else structs.replace(outcome, cause=Cause.UNKNOWN, error=what)
        )
    report = _scrubbed(report, _with_secrets_of(db, attempt, settings))
    spending.add(db, attempt.circuit or "", report, now)
    outcome = structs.replace(outcome, report_json=as_json(report))
    if report.ending in (None, Ending.SUCCESS) or outcome.cause not in (None, Cause.UNKNOWN):
        return outcome
    is_limit = report.ending is Ending.USAGE_LIMIT
    resets_at = believed_reset(report.resets_at, now) if is_limit else None
    return structs.replace(
        outcome,
        cause=Cause.UNKNOWN,
        error=_in_words(report, resets_at),
        ending=report.ending,
        met_usage_limit=is_limit,
        resets_at=resets_at,
    )


def _in_words(report: Report, resets_at: float | None) -> str | None:
    said = shortened(" ".join((report.message or "").split()), _LONGEST_MESSAGE).rstrip(".")
    if report.ending is Ending.USAGE_LIMIT:
        until = f" until {format_moment(resets_at)}" if resets_at else ""
        return f"a usage limit{until}" + (f": {said}" if said else "")
    if report.ending is Ending.CHECK_FAILED and (check := report.check):
        rounds = f"{check.rounds} round{'' if check.rounds == 1 else 's'}"
        return f"its check {quoted(check.command)} failed after {rounds}"
    return said or None


def _with_secrets_of(db: Transaction, attempt: OpenAttempt, settings: Settings) -> Settings:
    """Return settings that also mask the secrets in the attempt's environment."""
    variables = json.loads(environments.as_json(db, attempt.workflow_id))
    pairs = (*variables.items(), *(attempt.policy.env or {}).items())
    secrets = {value for name, value in pairs if SOUNDS_SECRET.search(name)}
    return structs.replace(settings, secrets=settings.secrets | secrets)


def _scrubbed(report: Report, settings: Settings) -> Report:
    scrub, check = settings.scrubbed, report.check
    return structs.replace(
        report,
        message=report.message and scrub(report.message),
        denied=tuple(map(scrub, report.denied)),
        notes=tuple(map(scrub, report.notes)),
        check=check
        and structs.replace(check, command=scrub(check.command), output=scrub(check.output)),
    )
