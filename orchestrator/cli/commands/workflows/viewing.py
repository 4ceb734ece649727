"""The `orch list`, `status`, `jobs` and `why` commands."""

from collections.abc import Iterator
from typing import get_args

import click

from config.loading import LiveSettings
from orchestrator.cli.context import (
    COUNT,
    CliContext,
    optional_workflow_argument,
    with_store,
    workflow_option,
)
from orchestrator.cli.options import abridged
from orchestrator.cli.output import wording
from orchestrator.cli.output.terminal import table
from orchestrator.operations.workflows import viewing
from orchestrator.operations.workflows.explaining import explain
from orchestrator.spec.tree import as_text
from orchestrator.store.db.database import Store
from orchestrator.store.queries.jobs import JobFilter
from protocol.status import JobStatus
from protocol.views import Explanation, JobView, WorkflowView


@click.command("list")
@click.option("-n", "--limit", type=COUNT, metavar="N", help="Show only the newest N.")
@click.option("--all", "with_calls", is_flag=True, help="Show direct calls and one-off runs too.")
@with_store
async def list_workflows(
    cli: CliContext, store: Store, limit: int | None, with_calls: bool
) -> None:
    """List workflows, newest first."""
    cli.report(await viewing.list_workflows(store, None, limit, with_calls), _workflows)


@click.command()
@optional_workflow_argument
@with_store
async def status(cli: CliContext, store: Store, workflow_id: int | None) -> None:
    """Show a workflow's state and progress.

    ID is a workflow's id or name. Without it, the latest workflow is shown.
    """
    workflow_id = await viewing.or_latest(store, workflow_id)
    cli.report(await viewing.workflow(store, workflow_id), describe_workflow)


@click.command()
@optional_workflow_argument
@click.option(
    "--status",
    "statuses",
    multiple=True,
    type=click.Choice([status.label for status in JobStatus], case_sensitive=False),
    metavar="STATUS",
    help="Show only jobs with this status. May be repeated.",
)
@click.option("--hooks", is_flag=True, help="Show actions and recovery scripts instead.")
@click.option(
    "--sort",
    type=click.Choice(get_args(viewing.JobOrder)),
    help="List the longest jobs first, or those that used the most memory.",
)
@with_store
async def jobs(
    cli: CliContext,
    store: Store,
    workflow_id: int | None,
    statuses: list[str],
    hooks: bool,
    sort: viewing.JobOrder | None = None,
) -> None:
    """List a workflow's jobs.

    ID is a workflow's id or name. Without it, the latest workflow's jobs are listed.
    """
    workflow_id = await viewing.or_latest(store, workflow_id)
    wanted = JobFilter(workflow_id, [JobStatus.named(status) for status in statuses], hooks)
    stall = wording.stall(await viewing.with_stall(store, workflow_id))
    found = await viewing.list_jobs(store, wanted, sort)
    cli.report(found, lambda _: [*_jobs(found, sort), *stall])


@click.command()
@click.argument("job")
@workflow_option
@with_store
async def why(cli: CliContext, store: Store, job: str, workflow_id: int | None) -> None:
    """Explain what a job is waiting for, or why it failed.

    JOB is an id or a name. A name means the latest job with that name.
    """
    settings = LiveSettings(cli.home, or_defaults=True).current()
    cli.report(await explain(store, settings, job, workflow_id), _explanation)


def describe_workflow(workflow: WorkflowView) -> Iterator[str]:
    """Yield the lines that `orch status` prints."""
    yield f"{wording.title(workflow)}, run {workflow.run_id}: {wording.state(workflow)}"
    if workflow.stalled:
        yield f"Stalled: {workflow.stalled}."
    if workflow.inputs:
        given = (f"{name}={abridged(as_text(one), 80)}" for name, one in workflow.inputs.items())
        yield f"Inputs:  {', '.join(given)}"
    yield f"Jobs:    {wording.counts(workflow)}"
    if workflow.after:
        yield f"Waiting: for workflow {workflow.after} to end"
    if workflow.awaiting_approval:
        approvals = wording.plural(workflow.awaiting_approval, "approval")
        yield f"Waiting: for {approvals}; see `orch approvals {workflow.id}`"
    if workflow.failed_actions:
        yield f"Actions: {workflow.failed_actions} failed; see `orch jobs {workflow.id} --hooks`"
    for label, moment in (("Started:", workflow.started_at), ("Ended:", workflow.ended_at)):
        if moment:
            yield f"{label:8} {wording.local_time(moment)}"
    if times := wording.times(workflow):
        yield f"Time:    {times}"
    yield f"Output:  {workflow.output_dir}"


def _workflows(found: list[WorkflowView]) -> list[str]:
    if not found:
        return ["No workflows yet. Start one with `orch run FILE`."]
    rows = [
        (
            w.id,
            w.name,
            wording.state(w),
            wording.brief_time(w.created_at),
            wording.duration(w.duration_secs),
            wording.counts(w),
        )
        for w in found
    ]
    stalls = wording.first_few([line for one in found for line in wording.stall(one)], 10)
    return [
        *table(("ID", "NAME", "STATE", "CREATED", "TIME", "JOBS"), rows, whole=["CREATED"]),
        *stalls,
    ]


def _jobs(found: list[JobView], sort: viewing.JobOrder | None = None) -> list[str]:
    rows = [
        (j.id, j.name, wording.job_status(j), j.attempt_id, *wording.figures(j), j.note or "")
        for j in found
    ]
    optional = ("CPU", "ATTEMPT", "TIME" if sort == "memory" else "MEMORY")
    return table(("ID", "NAME", "STATUS", "ATTEMPT", *wording.FIGURES, "NOTE"), rows, optional)


def _explanation(found: Explanation) -> Iterator[str]:
    yield f"Job {found.id} ({found.name}) is {found.status}: {found.reason}"
    for heading, others in (("Waiting for", found.waiting_for), ("Caused by", found.caused_by)):
        if others:
            yield f"\n{heading}:"
            yield from _jobs(others)
    if found.attempts:
        yield ""
        rows = [
            (a.attempt_id, wording.local_time(a.started_at), *wording.figures(a), a.cause)
            for a in found.attempts[-20:]
        ]
        yield from table(("ATTEMPT", "STARTED", *wording.FIGURES, "CAUSE"), rows)
    if found.stderr_tail:
        yield f"\nThe end of its stderr (all of it: orch logs {found.id} --stderr):"
        yield from wording.quoted_lines(found.stderr_tail)
