"""Serves the tools on stdio. The SDK moves the protocol off descriptors 0 and 1 meanwhile."""

import functools
import inspect
from collections.abc import Awaitable, Callable
from typing import Any

from mcp.server.mcpserver import Context, MCPServer
from mcp.server.mcpserver.exceptions import ToolError
from mcp.types import CallToolResult, InputRequiredResult, ToolAnnotations
from mcp.types import Tool as ListedTool

from config.loading import LiveSettings
from orchestrator import __version__
from orchestrator.mcp.arguments import describe_unknown
from orchestrator.mcp.control_tools import ControlTools
from orchestrator.mcp.triage_tools import TriageTools
from orchestrator.operations.recovery.triaging import Judge
from orchestrator.store.db.database import Store
from protocol.errors import OrchError

Tool = Callable[..., Awaitable[Any]]

_READING = ("list_", "get_", "check_", "validate_")
_ERROR_BYTES = 8_000


class _StrictServer(MCPServer[None]):
    """An MCP server that refuses unknown arguments, and keeps its error messages short."""

    async def list_tools(self) -> list[ListedTool]:
        tools = await super().list_tools()
        for tool in tools:
            tool.input_schema = tool.input_schema | {"additionalProperties": False}
        return tools

    async def call_tool(
        self, name: str, arguments: dict[str, Any], context: Context[None, Any] | None = None
    ) -> CallToolResult | InputRequiredResult:
        for tool in await self.list_tools():
            known = tool.input_schema.get("properties", {})
            if tool.name == name and (message := describe_unknown(arguments, known, "argument")):
                raise ToolError(f"{name}: {message}")
        try:
            return await super().call_tool(name, arguments, context)
        except ToolError as error:
            if len(said := str(error).encode(errors="replace")) <= _ERROR_BYTES:
                raise
            raise ToolError(said[:_ERROR_BYTES].decode(errors="ignore") + "...") from None


async def run_mcp_server(store: Store, settings: LiveSettings, only: int | None, by: str) -> None:
    """Serve the MCP tools on stdio until the client disconnects.

    `only` restricts the server, for an unattended AI, to one workflow and to the triage tools.
    """
    server = _StrictServer("orch", version=__version__, log_level="WARNING")
    triage = TriageTools(store, settings, Judge(by, is_unattended=only is not None), only)
    for toolbox in [triage, *([ControlTools(store, settings)] if only is None else [])]:
        for name, tool in inspect.getmembers(toolbox, inspect.iscoroutinefunction):
            if not name.startswith("_"):
                hints = ToolAnnotations(read_only_hint=name.startswith(_READING))
                server.add_tool(
                    _with_tool_errors(tool), description=inspect.getdoc(tool), annotations=hints
                )
    await server.run_stdio_async()


def _with_tool_errors(tool: Tool) -> Tool:
    """Wrap a tool so that an OrchError reaches the AI as a readable tool error."""

    @functools.wraps(tool)
    async def wrapper(**arguments: Any) -> Any:
        try:
            return await tool(**arguments)
        except OrchError as error:
            raise ToolError(str(error)) from None

    return wrapper
