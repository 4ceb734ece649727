"""The `orch agents`, `plan`, `result` and `dead-letters` commands."""

from collections.abc import Iterator

import click

from config.loading import LiveSettings, load_settings
from orchestrator.cli import on_runner, options
from orchestrator.cli.commands.agents.actions import actions
from orchestrator.cli.context import (
    CliContext,
    own_workflow,
    with_context,
    with_store,
    workflow_option,
)
from orchestrator.cli.exits import Exit
from orchestrator.cli.output import terminal
from orchestrator.cli.output.wording import local_time
from orchestrator.operations.agents import circuits, tasks
from orchestrator.operations.workflows import following
from orchestrator.store.db.database import Store
from protocol.errors import InvalidInput
from protocol.views import HealthView, PlanView, TaskView
from resilience.breaker import UNTIL_RESET


@click.group("agents", invoke_without_command=True)
@with_context
def health(cli: CliContext) -> None:
    """Show the health of each agent and circuit."""
    if click.get_current_context().invoked_subcommand is None:
        settings = load_settings(cli.home)
        cli.report(cli.with_store(lambda store: circuits.list_health(store, settings)), _health)


health.add_command(actions)


@health.command()
@click.argument("name")
@with_store
async def reset(cli: CliContext, store: Store, name: str) -> None:
    """Close a circuit, end its pause and clear its failures."""
    cli.report(
        await circuits.reset(store, load_settings(cli.home), name), lambda one: _health([one])
    )


@health.command()
@click.argument("name")
@click.option(
    "--for", "seconds", type=options.SECONDS, help="How long, such as 10m. [default: until a reset]"
)
@with_store
async def pause(cli: CliContext, store: Store, name: str, seconds: float | None) -> None:
    """Open a circuit by hand.

    Its jobs wait or fall back, and calls that are running go on. `orch agents reset` ends it.
    """
    paused = await circuits.pause(store, load_settings(cli.home), name, seconds)
    cli.report(paused, lambda one: _health([one]))


@click.command()
@click.argument("plan_id")
@with_store
async def plan(cli: CliContext, store: Store, plan_id: str) -> None:
    """Show a plan and its tasks.

    PLAN_ID is the id of the plan or of its workflow.
    """
    cli.report(await tasks.plan(store, plan_id), _plan)


@click.command()
@click.argument("job")
@workflow_option
@click.option("--text", is_flag=True, help="Print a string without its quotes.")
@with_context
def result(cli: CliContext, job: str, workflow_id: int | None, text: bool) -> None:
    """Print a job's result, as JSON.

    JOB is an id or a name. Inside a job, names are looked up in that job's workflow.
    """
    within = workflow_id or own_workflow()
    if on_runner.is_here():
        found = on_runner.result(job, within)
    else:
        found = cli.with_store(lambda store: tasks.result(store, job, within))
    terminal.show_value(found.data, as_text=text and not cli.as_json)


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


def _health(found: list[HealthView]) -> list[str]:
    rows = [
        (
            one.agent_id,
            "paused" if one.paused else one.health,
            one.consecutive_failures,
            *map(local_time, (one.last_failure_at, one.last_success_at)),
            _open_until(one),
            one.recent_calls,
            None if one.failure_rate is None else f"{one.failure_rate:.0%}",
            *(
                None if ms is None else f"{ms:,.0f} ms"
                for ms in (one.latency_p50_ms, one.latency_p95_ms)
            ),
            one.last_error and " ".join(one.last_error.split())[:80],
        )
        for one in found
    ]
    headings = ("NAME", "HEALTH", "FAILURES", "LAST FAILURE", "LAST SUCCESS", "OPEN UNTIL")
    optional = ("LAST SUCCESS", "LAST FAILURE", "P95", "P50", "FAILED", "CALLS")
    return terminal.table(
        (*headings, "CALLS", "FAILED", "P50", "P95", "LAST ERROR"), rows, optional
    )


def _open_until(one: HealthView) -> str | None:
    until = one.circuit_open_until
    return "a reset" if until and until.timestamp() == UNTIL_RESET else local_time(until)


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
