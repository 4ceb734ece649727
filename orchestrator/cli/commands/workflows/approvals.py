"""The `orch approvals`, `approve` and `reject` commands."""

import click

from orchestrator.cli import on_runner
from orchestrator.cli.context import (
    CliContext,
    account_name,
    optional_workflow_argument,
    own_workflow,
    with_context,
    workflow_option,
)
from orchestrator.cli.options import options
from orchestrator.cli.output import terminal
from orchestrator.operations.workflows import approvals, viewing
from orchestrator.store.db.database import Store
from protocol.status import WorkflowState
from protocol.views import JobView, WorkflowView

_answer_options = options(
    click.argument("job"),
    workflow_option,
    click.option("--comment", metavar="TEXT", help="A remark to record with the answer."),
)


@click.command("approvals")
@optional_workflow_argument
@with_context
def list_approvals(cli: CliContext, workflow_id: int | None) -> None:
    """List the jobs that await approval, each with its question."""
    on_runner.refuse("approvals")
    cli.report(cli.with_store(lambda store: approvals.waiting(store, workflow_id)), _questions)


@click.command()
@_answer_options
@with_context
def approve(cli: CliContext, job: str, workflow_id: int | None, comment: str | None) -> None:
    """Approve a job that awaits approval. Its workflow goes on in the background.

    JOB is an id or a name. If that name is waiting in several workflows, add -w.
    """
    on_runner.refuse("approve")
    _answer(cli, job, workflow_id, True, comment)


@click.command()
@_answer_options
@with_context
def reject(cli: CliContext, job: str, workflow_id: int | None, comment: str | None) -> None:
    """Reject a job that awaits approval, which fails it.

    JOB is an id or a name. If that name is waiting in several workflows, add -w.
    """
    on_runner.refuse("reject")
    _answer(cli, job, workflow_id, False, comment)


def _answer(
    cli: CliContext, job: str, workflow_id: int | None, is_approved: bool, comment: str | None
) -> None:
    within = workflow_id or own_workflow()

    async def answer(store: Store) -> tuple[JobView, WorkflowView]:
        done = await approvals.answer(store, job, within, is_approved, account_name(), comment)
        return done, await viewing.counts(store, done.workflow_id)

    done, workflow = cli.with_store(answer)
    verb = "Approved" if is_approved else "Rejected"
    lines = [
        f"{verb} job {done.id} ({done.name}) of workflow {done.workflow_id}.",
        f"The workflow is paused. To go on:  {cli.orch_command} run {workflow.id}"
        if workflow.state is WorkflowState.PAUSED
        else f"Next:  {cli.orch_command} wait {workflow.id}",
    ]
    cli.report(done, lambda _: lines)


def _questions(found: list[JobView]) -> list[str]:
    if not found:
        return ["No job awaits approval."]
    rows = [(job.id, job.workflow_id, job.name, job.note) for job in found]
    table = terminal.table(("ID", "WORKFLOW", "NAME", "QUESTION"), rows)
    return [*table, "", "Next:  orch approve JOB, or orch reject JOB"]
