"""Runs one actor per agent, which builds its requests, parses its replies and keeps its pool."""

import logging
import uuid
from collections import defaultdict
from typing import Any

import msgspec
import trio
from msgspec import structs

from config.settings import BUILT_IN, MCP_BRIDGE, Agent, Settings
from orchestrator.actors.pools import PoolKeeper, attempt_variables, digest
from protocol.agents import (
    API_VERSION,
    LIST_ACTIONS,
    MAX_REPLY_BYTES,
    SETTINGS_VARIABLE,
    AgentError,
    ErrorClass,
    Request,
    Response,
    Result,
)
from protocol.errors import InvalidInput, quoted, some, suggest
from protocol.messages import Call, Exchange, Launch, Message, Outcome, Pool
from protocol.status import Cause
from protocol.values import parse_json
from resilience.classes import class_of, is_retryable

log = logging.getLogger(__name__)

_LONGEST_ERROR = 2_000
_LARGE_REPLY = 100_000


class Prepare(Message, frozen=True):
    """Asks an agent's actor to turn calls into launches."""

    settings: Settings
    calls: list[tuple[Launch, Call]]


class Interpret(Message, frozen=True):
    """Asks an agent's actor to parse the replies in these outcomes."""

    settings: Settings
    outcomes: list[Outcome]


class _Slip(AgentError, frozen=True):
    """A failure that is the caller's doing, and says nothing of the agent's health."""


class Agents:
    """Routes the planner's work to the agents' actors, starting each when it is first needed."""

    def __init__(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        self._inboxes: dict[str, trio.MemorySendChannel[Prepare | Interpret]] = {}
        self._settings: Settings | None = None
        self._versions: dict[str, str] = {}
        self._answer_to, self._answers = trio.open_memory_channel[list[Any]](64)

    async def prepare(
        self, settings: Settings, launches: list[Launch], calls: dict[int, Call]
    ) -> list[Launch]:
        """Return the launches, with the command and request filled in for each agent call."""
        by_agent = defaultdict(list)
        for launch in launches:
            if call := calls.get(launch.attempt_row_id):
                by_agent[call.agent].append((launch, call))
        made = await self._ask({name: Prepare(settings, own) for name, own in by_agent.items()})
        return [made.get(launch.attempt_row_id, launch) for launch in launches]

    async def interpret(self, settings: Settings, outcomes: list[Outcome]) -> list[Outcome]:
        """Return the outcomes, with each raw agent reply parsed into a result or an error."""
        by_agent = defaultdict(list)
        for outcome in outcomes:
            if outcome.reply:
                by_agent[outcome.reply.agent].append(outcome)
        read = await self._ask({name: Interpret(settings, own) for name, own in by_agent.items()})
        return [read.get(outcome.attempt_row_id, outcome) for outcome in outcomes]

    def pools(self, settings: Settings) -> list[str]:
        """Return the present version of each persistent agent's pool."""
        if settings is not self._settings:
            self._settings = settings
            persistent = (name for name, agent in settings.agents.items() if agent.persistent)
            self._versions = {name: _version(settings, name) for name in persistent}
        return list(self._versions.values())

    async def _ask(self, messages: dict[str, Prepare | Interpret]) -> dict[int, Any]:
        for name, message in messages.items():
            if name not in self._inboxes:
                self._inboxes[name], inbox = trio.open_memory_channel[Prepare | Interpret](1)
                self._nursery.start_soon(run_agent, inbox, self._answer_to, name=f"agent {name}")
            await self._inboxes[name].send(message)
        return {one.attempt_row_id: one for _ in messages for one in await self._answers.receive()}


async def run_agent(
    inbox: trio.MemoryReceiveChannel[Prepare | Interpret],
    planner: trio.MemorySendChannel[list[Any]],
) -> None:
    """Run one agent's actor, answering each message with a list of launches or outcomes."""
    keeper = PoolKeeper()
    async for message in inbox:
        if isinstance(message, Prepare):
            await planner.send(_launches(message, keeper))
            continue
        read = []
        for outcome in message.outcomes:
            keeper.note(outcome)
            if outcome.reply and len(outcome.reply.text or "") > _LARGE_REPLY:
                read.append(await trio.to_thread.run_sync(interpret, message.settings, outcome))
            else:
                read.append(interpret(message.settings, outcome))
        await planner.send(read)


def _launches(message: Prepare, keeper: PoolKeeper) -> list[Launch]:
    settings, name = message.settings, message.calls[0][1].agent
    launches = [_launch(settings, *pair) for pair in message.calls]
    if not (agent := settings.agents[name]).persistent:
        return launches
    pool = Pool(
        name=f"agent {name}",
        key="",
        idle_secs=agent.idle_secs,
        size=agent.max_concurrency,
        max_calls=agent.max_calls,
        version=_version(settings, name),
    )
    return [keeper.place(launch, pool) for launch in launches]


def _version(settings: Settings, name: str) -> str:
    """Return a digest that changes whenever the agent's processes should be replaced."""
    agent = settings.agents[name]
    return digest([name, agent, _own_settings(settings, agent, agent.timeout_secs)])


def _launch(settings: Settings, launch: Launch, call: Call) -> Launch:
    agent = settings.agents[call.agent]
    timeout = launch.timeout or agent.timeout_secs
    request = Request(
        request_id=str(uuid.uuid4()),
        api_version=API_VERSION,
        tool=call.agent,
        action=call.action,
        context=call.context,
        plan_id=call.plan_id,
        task_id=call.task_id,
        correlation_id=call.correlation_id,
        payload=call.payload,
        variables=attempt_variables(launch),
    )
    line = msgspec.json.encode(request).decode() + "\n"
    return structs.replace(
        launch,
        command=agent.command,
        folder=agent.cwd or launch.folder,
        variables=agent.env | launch.variables | _own_settings(settings, agent, timeout),
        timeout=timeout,
        exchange=Exchange(call.agent, request.request_id, line, MAX_REPLY_BYTES, call.action),
    )


def _own_settings(settings: Settings, agent: Agent, timeout: float) -> dict[str, str]:
    """Return the environment variable that carries a built-in agent's settings.

    This variable is never stored. Only the LLM router gets the API keys.
    """
    if agent.command == MCP_BRIDGE:
        server = {"mcp": agent.mcp, "mcp_url": agent.mcp_url, "headers": agent.headers}
        return {SETTINGS_VARIABLE: msgspec.json.encode(server).decode()}
    if agent.command not in BUILT_IN.values():
        return {}
    own = {"repository": agent.repository, "vault": agent.vault, "timeout_secs": timeout}
    keys = {"llm": settings.llm} if agent.command == BUILT_IN["llm_router_agent"] else {}
    return {SETTINGS_VARIABLE: msgspec.json.encode(own | keys).decode()}


def interpret(settings: Settings, outcome: Outcome) -> Outcome:
    """Give the outcome its result or its error, in place of the raw reply."""
    bare = structs.replace(outcome, reply=None)
    if outcome.cause not in (None, Cause.UNKNOWN):
        return bare  # The agent was stopped, so ignore whatever it wrote.
    try:
        found = _read(outcome)
    except Exception as error:
        log.exception("Could not read an agent's reply")
        found = AgentError(ErrorClass.INTERNAL, f"orch could not read the reply: {error!r}")
    if isinstance(found, Result):
        return structs.replace(bare, result=found)
    is_slip = isinstance(found, _Slip)
    found = AgentError(*structs.astuple(found))
    message = settings.scrubbed(found.message)[:_LONGEST_ERROR]
    return structs.replace(
        bare,
        cause=Cause.UNKNOWN,
        exit_code=found.agent_code or outcome.exit_code or 1,
        error=message,
        spares_health=is_slip,
        agent_error=structs.replace(found, message=message),
    )


def _read(outcome: Outcome) -> Result | AgentError:
    reply = outcome.reply
    if reply is None or reply.text is None:
        return AgentError(ErrorClass.IO, outcome.error or "the agent could not be started")
    if outcome.error or outcome.exit_code:
        said = f", and wrote: {reply.text.strip()}" if reply.text.strip() else ""
        what = outcome.error or f"the agent exited with code {outcome.exit_code}{said}"
        return AgentError(ErrorClass.BACKEND_FAILURE, what)
    try:
        value = parse_json(reply.text.encode(), "the agent's reply", "Logs belong on stderr.")
        response = msgspec.convert(value, Response)
    except InvalidInput as error:
        what = str(error) if reply.text.strip() else "the agent wrote no reply"
        return AgentError(ErrorClass.BACKEND_FAILURE, what)
    except msgspec.ValidationError as error:
        return AgentError(ErrorClass.BACKEND_FAILURE, f"the agent's reply is malformed: {error}")
    if response.request_id != reply.request_id:
        what = f"the agent's reply is for another request, {quoted(response.request_id)}"
        return AgentError(ErrorClass.BACKEND_FAILURE, what)
    if response.status == "success" and response.code == 0:
        return response.result or Result()
    code = response.code if abs(response.code) < 2**31 else None
    kind, message = class_of(response.code), _error_message(response)
    if kind is ErrorClass.ACTION_NOT_SUPPORTED and response.actions is not None:
        remedy = suggest(reply.action, response.actions) + f" It has {some(response.actions, 30)}."
        return _Slip(kind, f"{reply.agent} has no action {quoted(reply.action)}.{remedy}", code)
    is_refused_listing = reply.action == LIST_ACTIONS and not is_retryable(kind)
    return (_Slip if is_refused_listing else AgentError)(
        kind, message, code, response.retry_after_ms
    )


def _error_message(response: Response) -> str:
    error = response.error
    if isinstance(error, dict) and isinstance(error.get("message"), str):
        error = error["message"]
    if not error:
        return f"the agent answered {quoted(response.status)} with code {response.code}"
    return error if isinstance(error, str) else msgspec.json.encode(error).decode()
