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
from orchestrator.cli.output import terminal
from orchestrator.cli.output.wording import quoted_lines
from orchestrator.operations.agents import calling, routing
from orchestrator.operations.agents.calling import Ask
from orchestrator.operations.common import folders
from orchestrator.operations.common.log_files import last_lines
from orchestrator.operations.workflows import canceling, following, viewing
from orchestrator.store.db.database import Store
from protocol.errors import InvalidInput, OrchError, PlanningFailed
from protocol.values import MAX_VALUE_BYTES, parse_json
from protocol.views import Answer

Choose = Callable[[Settings], tuple[str, str, Any]]


@click.command()
@click.argument("agent")
@click.argument("action")
@click.option("--payload", metavar="JSON", default="{}", help="The request's payload; - is stdin.")
@with_context
def call(cli: CliContext, agent: str, action: str, payload: str) -> Exit:
    """Call an agent, applying its timeout, retries and circuit breaker."""

    def choose(_: Settings) -> tuple[str, str, Any]:
        data = sys.stdin.buffer.read(MAX_VALUE_BYTES + 1) if payload == "-" else payload.encode()
        return agent, action, parse_json(data, "--payload", """Write it like '{"key": "text"}'.""")

    return _request(cli, choose)


@click.command()
@click.argument("words", metavar="MESSAGE", nargs=-1, required=True)
@with_context
def ask(cli: CliContext, words: tuple[str, ...]) -> Exit:
    """Send a message to the agent chosen by the routing rules in the settings."""
    return _request(cli, lambda settings: routing.route(" ".join(words), settings))


def _request(cli: CliContext, choose: Choose) -> Exit:
    correlation_id = calling.new_correlation_id()
    try:
        settings = LiveSettings(cli.home)
        request = Ask(*choose(settings.current()), folders.current_folder(), correlation_id)
        answer, code = cli.with_store(lambda store: _call_and_wait(store, settings, request))
    except OrchError as error:
        terminal.complain(str(error))
        answer = calling.refusal(correlation_id, error)
        code = Exit.BAD_INPUT if isinstance(error, InvalidInput | PlanningFailed) else Exit.FAILED
    if cli.as_json:
        terminal.show_json(answer)
    elif answer.output is not None:
        show_data(answer.output)
    return code


async def _call_and_wait(store: Store, settings: LiveSettings, request: Ask) -> tuple[Answer, Exit]:
    """Make the call and wait for its answer. SIGINT or SIGTERM cancels it."""
    code = Exit.FAILED
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        plan = await calling.begin(store, settings.current(), request)

        async def cancel_on_signal() -> None:
            nonlocal code
            async for _ in signals:
                code = Exit.INTERRUPTED
                await canceling.request_cancel(store, plan.workflow_id)

        async with trio.open_nursery() as nursery:
            nursery.start_soon(cancel_on_signal)
            await following.finish(store, settings, [plan.workflow_id])
            nursery.cancel_scope.cancel()
    answer = await calling.answer(store, plan.id)
    if answer.error is None:
        return answer, Exit.DONE
    log = (await viewing.job(store, str(plan.tasks[0].job_id))).stderr
    tail = [settings.current().scrubbed(line) for line in last_lines(log, 5)]
    is_open = answer.error.code == "agent_unavailable"
    step = f"orch agents reset {request.agent}" if is_open else f"orch plan {plan.id}"
    said = f"{answer.error.code}: {answer.error.message}"
    terminal.complain(said, *quoted_lines(tail), f"Next:  {step}")
    return answer, code


def show_data(data: Any) -> None:
    """Print a string as it is, and any other value as JSON."""
    if isinstance(data, str):
        terminal.show_text(data)
    else:
        terminal.show(msgspec.json.format(terminal.as_json(data)))
