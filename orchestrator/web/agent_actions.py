"""The route that lists an agent's actions."""

from orchestrator.operations.agents import actions
from orchestrator.operations.daemons import supervisor
from orchestrator.web.api import Api
from orchestrator.web.routing import Routes, Text
from orchestrator.web.workflows import folder_of
from protocol.actions import ActionInfo

route = Routes()


@route("GET", "/agents/{id:path}/actions", scope="admin")
async def list_agent_actions(api: Api, id: Text, cwd: Text | None = None) -> list[ActionInfo]:
    """Call an agent to ask for its actions. An agent that cannot tell them gives 409."""
    folder = folder_of(api, cwd)
    await supervisor.start(api.store)
    return await actions.list_actions(api.store, api.settings, id, folder, api.settled, "api")
