"""The `orch call` and `orch ask` commands."""

import signal
import sys
from collections.abc import Callable
from typing import Any

import click
import msgspec
import trio

from config.loading import LiveSettings
from config.settings import Settings
from orchestrator.cli.context import CliContext, with_context
from orchestrator.cli.exits import Exit
from orchestrator.cli.options import parse_payload
from orchestrator.cli.output import terminal
from orchestrator.cli.output.wording import quoted_lines
from orchestrator.log_files import last_lines
from orchestrator.operations.agents import calling, routing
from orchestrator.operations.agents.calling import Ask
from orchestrator.operations.agents.routing import AgentChoice, WorkflowChoice
from orchestrator.operations.common import folders
from orchestrator.operations.workflows import canceling, following, lending, starting, viewing
from orchestrator.store.db.database import Store
from protocol.errors import InvalidInput, OrchError, PlanningFailed
from protocol.values import MAX_VALUE_BYTES
from protocol.views import Answer, Event, PlanView, Problem, WorkflowView

Choose = Callable[[Settings], AgentChoice | WorkflowChoice]


@click.command()
@click.argument("agent")
@click.argument("action")
@click.option("--payload", metavar="JSON", default="{}", help="The request's payload; - is stdin.")
@with_context
def call(cli: CliContext, agent: str, action: str, payload: str) -> Exit:
    """Call an agent, applying its timeout, retries and circuit breaker."""

    def choose(_: Settings) -> AgentChoice:
        data = sys.stdin.buffer.read(MAX_VALUE_BYTES + 1) if payload == "-" else payload.encode()
        return agent, action, parse_payload(data)

    return _request(cli, choose)


@click.command()
@click.argument("words", metavar="MESSAGE", nargs=-1, required=True)
@with_context
def ask(cli: CliContext, words: tuple[str, ...]) -> Exit:
    """Send a message to the agent or workflow chosen by the routing rules in the settings."""
    return _request(cli, lambda settings: routing.choose(" ".join(words), settings))


def _request(cli: CliContext, choose: Choose) -> Exit:
    correlation_id = calling.new_correlation_id()
    try:
        settings = LiveSettings(cli.home)
        choice = choose(settings.current())
        answer, code = cli.with_store(
            lambda store: _start_and_wait(store, settings, choice, correlation_id)
        )
    except OrchError as error:
        terminal.complain(str(error))
        answer = calling.refusal(correlation_id, error)
        code = Exit.BAD_INPUT if isinstance(error, InvalidInput | PlanningFailed) else Exit.FAILED
    if cli.as_json:
        terminal.tell_json(answer)
    elif answer.output is not None:
        show_data(answer.output)
    return code


async def _start_and_wait(
    store: Store, settings: LiveSettings, choice: AgentChoice | WorkflowChoice, correlation_id: str
) -> tuple[Answer, Exit]:
    """Start the plan and wait for its answer. SIGINT or SIGTERM cancels it."""
    is_interrupted, is_workflow = False, isinstance(choice, WorkflowChoice)
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        plan = await _begin(store, settings.current(), choice, correlation_id)

        async def cancel_on_signal() -> None:
            nonlocal is_interrupted
            async for _ in signals:  # A second one cancels the `always` jobs too.
                force, is_interrupted = is_interrupted, True
                await canceling.request_cancel(store, plan.workflow_id, force=force)

        async with trio.open_nursery() as nursery:
            nursery.start_soon(cancel_on_signal)
            if is_workflow:
                await _follow(store, settings, plan.workflow_id)
            else:
                await following.finish(store, settings, [plan.workflow_id])
            nursery.cancel_scope.cancel()
    answer = await calling.answer(store, plan.id)
    if answer.error is None:
        if is_workflow and answer.output is None:
            hint = f"See `orch jobs {plan.workflow_id}`."
            terminal.complain(f"The workflow succeeded, but its last job gave no result. {hint}")
        return answer, Exit.DONE
    await _explain(store, settings.current(), plan, answer.error, is_workflow)
    if is_interrupted:
        return answer, Exit.INTERRUPTED
    is_waiting = (answer.error.details or {}).get("waiting_for") in ("approval", "triage")
    return answer, Exit.PENDING_FAILED if is_waiting else Exit.FAILED


async def _begin(
    store: Store, settings: Settings, choice: AgentChoice | WorkflowChoice, correlation_id: str
) -> PlanView:
    if not isinstance(choice, WorkflowChoice):
        request = Ask(*choice, folders.current_folder(), correlation_id)
        return await calling.begin(store, settings, request)
    submitter = starting.submitter_here(settings)
    await starting.warn_of_lost_secrets(store, submitter)
    return await calling.begin_workflow(store, settings, choice, submitter, correlation_id)


async def _follow(store: Store, settings: LiveSettings, workflow_id: int) -> None:
    """Wait until the workflow settles, and say why whenever it stalls."""
    said = None

    async def tell_of_stalls(workflow: WorkflowView, _: list[Event]) -> None:
        nonlocal said
        if workflow.stalled and workflow.stalled != said:
            said = workflow.stalled
            terminal.complain(f"Workflow {workflow_id} is waiting: {said}. Ctrl-C cancels it.")

    async with lending.while_waiting(store, workflow_id):
        await following.follow(store, settings, workflow_id, 0, tell_of_stalls)


async def _explain(
    store: Store, settings: Settings, plan: PlanView, error: Problem, is_workflow: bool
) -> None:
    """Print the error, the end of its job's stderr, and the command to run next."""
    details = error.details or {}
    log = (
        (await viewing.job(store, f"id:{details['job_id']}")).stderr
        if "job_id" in details
        else None
    )
    tail = [settings.scrubbed(line) for line in last_lines(log, 5)]
    if is_workflow:
        step = f"orch status {plan.workflow_id}"
    elif error.code == "agent_unavailable":
        step = f"orch agents reset {details['agent_id']}"
    else:
        step = f"orch plan {plan.id}"
    terminal.complain(f"{error.code}: {error.message}", *quoted_lines(tail), f"Next:  {step}")


def show_data(data: Any) -> None:
    """Print a string as it is, and any other value as JSON."""
    if isinstance(data, str):
        terminal.show_text(data)
    else:
        terminal.show(msgspec.json.format(terminal.as_json(data)))
