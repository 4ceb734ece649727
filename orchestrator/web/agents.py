"""Routes for agents, plans and dead letters."""

import math
from collections.abc import Callable
from typing import Any
from uuid import UUID

import trio
from msgspec import Struct
from starlette.responses import Response

from config.logs import correlation_id
from orchestrator.operations.agents import actions, calling, circuits, routing, tasks
from orchestrator.operations.agents.calling import Ask
from orchestrator.operations.agents.routing import AgentChoice, WorkflowChoice
from orchestrator.operations.daemons import supervisor
from orchestrator.web.api import Api
from orchestrator.web.errors import json_response, status_of
from orchestrator.web.routing import Routes, Text
from orchestrator.web.submitters import folder_of, submitter_of
from protocol.actions import ActionInfo
from protocol.errors import InvalidInput, NotFound, PlanningFailed, quoted
from protocol.views import Answer, CircuitSettings, HealthView, PlanView, TaskView
from resilience.classes import is_retryable

route = Routes()


class _Origin(Struct, kw_only=True):
    context: Any = None
    correlation_id: UUID | None = None


class CallBody(_Origin, forbid_unknown_fields=True):
    """A request to call one of an agent's actions."""

    action: str
    payload: Any = None


class PauseBody(Struct, forbid_unknown_fields=True):
    """How long a pause lasts. With no duration, it lasts until a reset."""

    duration_secs: float | None = None


class ChatBody(_Origin):
    """A message for whichever agent the planner's rules choose."""

    message: str


@route("GET", "/agents", scope="read")
async def list_agents(api: Api) -> list[HealthView]:
    """List the health of each agent, and of each circuit in use."""
    return await circuits.list_health(api.store, api.settings)


@route("GET", "/agents/{id:path}/settings", scope="admin")
async def get_agent_settings(api: Api, id: Text) -> CircuitSettings:
    """Return the effective settings of an agent, a profile or a circuit, with secrets masked."""
    return await circuits.settings_of(api.store, api.settings, id)


@route("POST", "/agents/{id:path}/reset", scope="admin")
async def reset_agent(api: Api, id: Text) -> HealthView:
    """Close the circuit of an agent, a profile or a named circuit, and return its health."""
    return await circuits.reset(api.store, api.settings, id)


@route("POST", "/agents/{id:path}/pause", scope="admin")
async def pause_agent(api: Api, id: Text, body: PauseBody) -> HealthView:
    """Open the circuit of an agent, a profile or a named circuit by hand, and return its health."""
    return await circuits.pause(api.store, api.settings, id, body.duration_secs)


@route("POST", "/agents/{id:path}/call", returns=Answer, scope="admin")
async def call_agent(api: Api, id: Text, body: CallBody, cwd: Text | None = None) -> Response:
    """Call an agent and wait for its answer. An open circuit gives 503, with Retry-After."""
    if id not in api.settings.agents:
        raise NotFound(f"There is no agent {quoted(id)}. See /api/v1/agents.")
    return await _answer(api, body, cwd, lambda: (id, body.action, body.payload))


@route("POST", "/chat", returns=Answer, scope="admin")
async def chat(api: Api, body: ChatBody, cwd: Text | None = None) -> Response:
    """Send a message to the agent or workflow that the rules choose, and wait for its answer."""
    return await _answer(api, body, cwd, lambda: routing.choose(body.message, api.settings))


@route("GET", "/plans/{id}", scope="read")
async def get_plan(api: Api, id: Text) -> PlanView:
    """Return a plan and its tasks."""
    return await tasks.plan(api.store, id)


@route("GET", "/dead_letters", scope="read")
async def list_dead_letters(api: Api) -> list[TaskView]:
    """List the agent tasks that have failed and will not be retried."""
    return await tasks.dead_letters(api.store)


@route("POST", "/dead_letters/{id}/requeue", scope="admin")
async def requeue_dead_letter(api: Api, id: Text) -> TaskView:
    """Give a dead-lettered task fresh attempts, and return it without waiting for them."""
    (task,) = await tasks.requeue(api.store, api.settings, [id], in_background=True)
    return task


@route("GET", "/agents/{id:path}/actions", scope="admin")
async def list_agent_actions(api: Api, id: Text, cwd: Text | None = None) -> list[ActionInfo]:
    """Call an agent to ask for its actions. An agent that cannot tell them gives 409."""
    folder = folder_of(api, cwd)
    await supervisor.start(api.store)
    return await actions.list_actions(api.store, api.settings, id, folder, api.settled, "api")


async def _answer(
    api: Api, origin: _Origin, cwd: str | None, choose: Callable[[], AgentChoice | WorkflowChoice]
) -> Response:
    correlation_id.set(correlation := str(origin.correlation_id or correlation_id.get()))
    try:
        choice, folder, stalled = choose(), folder_of(api, cwd), None
        await api.start_supervisor()
        if isinstance(choice, WorkflowChoice):
            plan = await calling.begin_workflow(
                api.store, api.settings, choice, submitter_of(api, cwd), correlation, origin.context
            )
            stalled = await _until_settled_or_stalled(api, plan.workflow_id)
        else:
            ask = Ask(*choice, folder, correlation, origin.context, "api")
            seen = api.feed.latest
            plan = await calling.begin(api.store, api.settings, ask)
            await api.ended(plan.workflow_id, seen)
        answer = await calling.answer(api.store, plan.id, stalled)
    except (InvalidInput, PlanningFailed) as error:
        answer = calling.refusal(correlation, error)
    if answer.error is None:
        return json_response(answer)
    details = answer.error.details or {}
    if "waiting_for" in details and answer.error.code == "execution_failed":
        return json_response(answer, 409)  # It has not ended, so sending it again would not help.
    if "class" in details and not is_retryable(details["class"]):
        return json_response(answer, 422)  # The request is at fault, not the agent.
    wait = details.get("retry_after_ms")
    headers = None if wait is None else {"Retry-After": str(max(1, math.ceil(wait / 1000)))}
    return json_response(answer, status_of(answer.error.code), headers)


async def _until_settled_or_stalled(api: Api, workflow_id: int) -> str | None:
    """Wait for the workflow. If it stalls, return why, since nothing else can tell the caller."""
    stalled = None

    async def watch() -> None:
        nonlocal stalled
        stalled = await calling.until_stalled(api.store, workflow_id)
        nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(watch)
        await api.settled(workflow_id)
        nursery.cancel_scope.cancel()
    return stalled
