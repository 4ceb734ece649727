"""The `orch plan` and `dead-letters` commands."""

from collections.abc import Iterator

import click

from config.loading import LiveSettings
from orchestrator.cli.context import (
    CliContext,
    with_context,
    with_store,
)
from orchestrator.cli.exits import Exit
from orchestrator.cli.output import terminal
from orchestrator.operations.agents import tasks
from orchestrator.operations.workflows import following
from orchestrator.store.db.database import Store
from protocol.errors import InvalidInput
from protocol.views import PlanView, TaskView


@click.command()
@click.argument("plan_id")
@with_store
async def plan(cli: CliContext, store: Store, plan_id: str) -> None:
    """Show a plan and its tasks.

    PLAN_ID is the id of the plan or of its workflow.
    """
    cli.report(await tasks.plan(store, plan_id), _plan)


@click.group("dead-letters", invoke_without_command=True)
@with_context
def dead_letters(cli: CliContext) -> None:
    """List or requeue the agent tasks that failed permanently."""
    if click.get_current_context().invoked_subcommand is None:
        cli.report(cli.with_store(tasks.dead_letters), _dead_letters)


@dead_letters.command("list")
@with_store
async def list_dead_letters(cli: CliContext, store: Store) -> None:
    """List the tasks that failed permanently."""
    cli.report(await tasks.dead_letters(store), _dead_letters)


@dead_letters.command()
@click.argument("keys", metavar="[TASK_ID]...", nargs=-1)
@click.option("--all", "every", is_flag=True, help="Requeue every dead letter.")
@with_store
async def requeue(cli: CliContext, store: Store, keys: tuple[str, ...], every: bool) -> Exit:
    """Run dead letters again, and wait for them.

    Jobs that were canceled because of them run again too.
    """
    if bool(keys) == every:
        raise InvalidInput("Name the tasks to requeue, or give --all. See `orch dead-letters`.")
    settings = LiveSettings(cli.home)
    requeued = await tasks.requeue(store, settings.current(), None if every else list(keys))
    await following.finish(store, settings, [task.workflow_id for task in requeued])
    ended = [await tasks.task(store, task.id) for task in requeued]
    cli.report(ended, _tasks)
    return Exit.DONE if all(task.status == "succeeded" for task in ended) else Exit.FAILED


def _tasks(tasks: list[TaskView]) -> list[str]:
    rows = [
        (t.id, t.job_id, t.agent_id, t.action, t.status, t.attempt_id, _error(t)) for t in tasks
    ]
    return terminal.table(
        ("TASK", "JOB", "AGENT", "ACTION", "STATUS", "ATTEMPTS", "LAST ERROR"),
        rows,
        optional=("ATTEMPTS", "JOB", "STATUS"),
        whole=["TASK"],
    )


def _error(task: TaskView) -> str | None:
    return f"{task.last_error.code}: {task.last_error.message[:200]}" if task.last_error else None


def _dead_letters(tasks: list[TaskView]) -> list[str]:
    if not tasks:
        return ["No dead letters."]
    return [*_tasks(tasks), "", "Next:  orch dead-letters requeue TASK"]


def _plan(plan: PlanView) -> Iterator[str]:
    yield f"Plan {plan.id} (workflow {plan.workflow_id}): {' -> '.join(plan.history)}"
    yield from _tasks(plan.tasks)
    if len(plan.tasks) == 1:
        yield f"\nThe task: {' -> '.join(plan.tasks[0].history)}"
