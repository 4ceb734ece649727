"""The `orch triage` and `classify` commands."""

import getpass
from collections.abc import Iterator
from contextlib import suppress
from typing import Literal

import click

from config.loading import load_settings
from orchestrator.cli.context import CliContext, with_store, workflow_argument
from orchestrator.cli.output import terminal, wording
from orchestrator.operations.recovery import triaging
from orchestrator.operations.workflows import viewing
from orchestrator.store.db.database import Store
from protocol.errors import Conflict, InvalidInput, some
from protocol.recovery import Classification, Group, VerdictView
from protocol.units import format_duration, format_size


@click.command()
@workflow_argument
@click.option("--history", is_flag=True, help="Show earlier verdicts and their outcomes.")
@with_store
async def triage(cli: CliContext, store: Store, workflow_id: int, history: bool) -> None:
    """List pending_failed jobs, grouped by similar errors."""
    if history:
        verdicts = await triaging.history(store, workflow_id)
        cli.report(
            verdicts, lambda _: verdict_lines(verdicts) if verdicts else ["No verdicts yet."]
        )
    else:
        groups = await triaging.groups(store, load_settings(cli.home), workflow_id)
        cli.report(groups, lambda _: _groups(workflow_id, groups))


@click.command()
@workflow_argument
@click.option("--job", metavar="JOB", help="Classify this job.")
@click.option("--group", metavar="G", help="Classify every job in this `orch triage` group.")
@click.option("--action", type=click.Choice(["retry", "fail"]), required=True)
@click.option("--memory", metavar="M", help="A new memory limit for the retry, such as 12g.")
@click.option("--runtime", metavar="R", help="A new time limit for the retry, such as PT2H.")
@click.option("--reason", metavar="TEXT", help="A reason to record with the verdict.")
@click.option("--dry-run", is_flag=True, help="Only show what would happen.")
@with_store
async def classify(
    cli: CliContext,
    store: Store,
    workflow_id: int,
    job: str | None,
    action: Literal["retry", "fail"],
    dry_run: bool,
    **details: str | None,
) -> None:
    """Retry or fail pending_failed jobs."""
    if (job is None) == (details["group"] is None):
        raise InvalidInput("Name either a --job or a --group. See `orch triage ID`.")
    job_id = None if job is None else (await viewing.job_surely(store, job, workflow_id)).id
    given = Classification(action, job_id, confidence=None, **details)
    settings, judge = load_settings(cli.home), triaging.Judge(_user())
    found = await triaging.classify(store, settings, workflow_id, [given], judge, dry_run)
    if all(one.result == "refused" for one in found):
        raise Conflict(found[0].message)
    lines = wording.first_few([f"{one.name}: {one.result}: {one.message}" for one in found])
    last = "Nothing was changed." if dry_run else f"Next:  orch run {workflow_id}"
    cli.report(found, lambda _: [*lines, last])


def verdict_lines(verdicts: list[VerdictView], margin: int = 0) -> list[str]:
    """Format verdicts as a table."""
    rows = [
        (v.name, v.attempt_id, v.action, v.by, v.outcome, v.changes or None, v.reason)
        for v in verdicts
    ]
    headings = ("JOB", "ATTEMPT", "VERDICT", "BY", "OUTCOME", "CHANGES", "REASON")
    return terminal.table(headings, rows, ["ATTEMPT"], margin=margin)


def _user() -> str:
    with suppress(KeyError, OSError):
        return getpass.getuser()
    return "user"


def _groups(workflow_id: int, groups: list[Group]) -> Iterator[str]:
    for group in groups:
        count = wording.plural(group.count, "job")
        flagged = f", {group.flagged:,} flagged for a person" if group.flagged else ""
        yield f"Group {group.id}: {count}, exit code {group.exit_code}, hint: {group.hint}{flagged}"
        yield f"  {some(group.job_names)}"
        memory = (
            f", {format_size(group.peak_memory_bytes)} of memory" if group.peak_memory_bytes else ""
        )
        times = (format_duration(max(0, one or 0)) for one in (group.duration_secs, group.cpu_secs))
        yield "  At most {}, {} of CPU".format(*times) + memory
        yield from wording.quoted_lines(group.stderr_tail[-5:])
        if group.earlier_verdicts:
            yield from (f"  {line}" for line in verdict_lines(group.earlier_verdicts, 2))
        yield ""
    if groups:
        yield f"Next:  orch classify {workflow_id} --group {groups[0].id} --action retry|fail"
    else:
        yield "No job is pending_failed."
