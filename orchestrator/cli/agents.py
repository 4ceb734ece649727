"""`orch agents`, `plan`, `result` and `dead-letters`."""

from collections.abc import Iterator

import click

from config.loading import LiveSettings, load_settings
from orchestrator.cli import on_runner, terminal
from orchestrator.cli.door import Door, own_workflow, with_door, with_store, workflow_option
from orchestrator.cli.exits import Exit
from orchestrator.cli.wording import local_time
from orchestrator.operations import agents, following
from orchestrator.store.database import Store
from protocol.errors import InvalidInput
from protocol.views import HealthView, PlanView, TaskView


@click.group("agents", invoke_without_command=True)
@with_door
def health(door: Door) -> None:
    """Show the health of each agent and circuit."""
    if click.get_current_context().invoked_subcommand is None:
        settings = load_settings(door.home)
        door.report(door.with_store(lambda store: agents.list_health(store, settings)), _health)


@health.command()
@click.argument("name")
@with_store
async def reset(door: Door, store: Store, name: str) -> None:
    """Close a circuit, and forget its failures."""
    door.report(
        await agents.reset(store, load_settings(door.home), name), lambda one: _health([one])
    )


@click.command()
@click.argument("plan_id")
@with_store
async def plan(door: Door, store: Store, plan_id: str) -> None:
    """Show a plan and its tasks. The id of its workflow will do, too."""
    door.report(await agents.plan(store, plan_id), _plan)


@click.command()
@click.argument("job")
@workflow_option
@click.option("--text", is_flag=True, help="Print a string without its quotes.")
@with_door
def result(door: Door, job: str, workflow_id: int | None, text: bool) -> None:
    """Print the data that an agent job returned, as JSON.

    Inside a job, a name means a job of the same workflow.
    """
    within = workflow_id or own_workflow()
    if on_runner.is_here():
        found = on_runner.result(job, within)
    else:
        found = door.with_store(lambda store: agents.result(store, job, within))
    terminal.show_value(found.data, as_text=text and not door.as_json)


@click.group("dead-letters", invoke_without_command=True)
@with_door
def dead_letters(door: Door) -> None:
    """List the tasks that failed for good."""
    if click.get_current_context().invoked_subcommand is None:
        door.report(door.with_store(agents.dead_letters), _dead_letters)


@dead_letters.command("list")
@with_store
async def list_dead_letters(door: Door, store: Store) -> None:
    """List them."""
    door.report(await agents.dead_letters(store), _dead_letters)


@dead_letters.command()
@click.argument("keys", metavar="[TASK_ID]...", nargs=-1)
@click.option("--all", "every", is_flag=True, help="Requeue every dead letter.")
@with_store
async def requeue(door: Door, store: Store, keys: tuple[str, ...], every: bool) -> Exit:
    """Run dead letters again, with what was canceled because of them, and wait."""
    if bool(keys) == every:
        raise InvalidInput("Name the tasks to requeue, or give --all. See `orch dead-letters`.")
    settings = LiveSettings(door.home)
    tasks = await agents.requeue(store, settings.current(), None if every else list(keys))
    await following.finish(store, settings, [task.workflow_id for task in tasks])
    tasks = [await agents.task(store, task.id) for task in tasks]
    door.report(tasks, _tasks)
    return Exit.DONE if all(task.status == "succeeded" for task in tasks) else Exit.FAILED


def _health(found: list[HealthView]) -> list[str]:
    rows = [
        (
            one.agent_id,
            one.health,
            one.consecutive_failures,
            *map(local_time, (one.last_failure_at, one.last_success_at, one.circuit_open_until)),
        )
        for one in found
    ]
    headings = ("NAME", "HEALTH", "FAILURES", "LAST FAILURE", "LAST SUCCESS", "OPEN UNTIL")
    return terminal.table(headings, rows)


def _tasks(tasks: list[TaskView]) -> list[str]:
    rows = [
        (t.id, t.job_id, t.agent_id, t.action, t.status, t.attempt_id, _error(t)) for t in tasks
    ]
    return terminal.table(
        ("TASK", "JOB", "AGENT", "ACTION", "STATUS", "ATTEMPTS", "LAST ERROR"), rows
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
