"""Asks an agent for its actions, with an ordinary direct call."""

from collections.abc import Awaitable, Callable

import msgspec

from config.settings import MCP_BRIDGE, Settings
from orchestrator.operations.agents import calling
from orchestrator.store.db.database import Store
from protocol.actions import ActionInfo
from protocol.agents import LIST_ACTIONS, ErrorClass
from protocol.errors import Conflict, NotFound, WorkFailed, quoted, suggest
from protocol.runs import Trigger
from protocol.views import Problem

_REFUSALS = (ErrorClass.ACTION_NOT_SUPPORTED, ErrorClass.INVALID_REQUEST)


class ListingFailed(WorkFailed):
    """The call that asks for the actions failed. The code and details are those of its answer."""

    def __init__(self, agent: str, problem: Problem) -> None:
        super().__init__(f"Could not list the actions of {quoted(agent)}: {problem.message}")
        self.code = problem.code
        self.details = problem.details


async def list_actions(
    store: Store,
    settings: Settings,
    agent: str,
    folder: str,
    finish: Callable[[int], Awaitable[object]],
    trigger: Trigger = "manual",
) -> list[ActionInfo]:
    """Return the agent's actions. `finish` sees the workflow with the given id to its end.

    Raises Conflict if the agent cannot tell them, and ListingFailed if the call fails.
    """
    if agent not in settings.agents:
        remedy = suggest(agent, settings.agents, "See `orch agents`.")
        raise NotFound(f"There is no agent {quoted(agent)}.{remedy}")
    ask = calling.Ask(agent, LIST_ACTIONS, {}, folder, calling.new_correlation_id(), None, trigger)
    plan = await calling.begin(store, settings, ask)
    await finish(plan.workflow_id)
    answer = await calling.answer(store, plan.id)
    if answer.error is None:
        try:
            return msgspec.convert(answer.output, list[ActionInfo])
        except msgspec.ValidationError as error:
            raise _cannot_tell(agent, f"its answer is not a list of them ({error})") from None
    is_mcp = (
        settings.agents[agent].command == MCP_BRIDGE
    )  # It refuses only when it is set up wrong.
    if not is_mcp and (answer.error.details or {}).get("class") in _REFUSALS:
        raise _cannot_tell(agent, f"it answered {quoted(answer.error.message)}")
    raise ListingFailed(agent, answer.error)


def _cannot_tell(agent: str, why: str) -> Conflict:
    return Conflict(
        f"The agent {quoted(agent)} cannot tell its actions: {why}. To list them, it has to answer "
        f"the action {LIST_ACTIONS} with a list of objects that each have a name."
    )
