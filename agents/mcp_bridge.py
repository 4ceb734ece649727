"""The agent that stands for an MCP server: an action is a tool, and a payload its arguments."""

import logging
import os
import signal
import sys
from contextlib import suppress
from typing import Any

import mcp
import msgspec
import trio
from mcp.types import Tool

from agents import mcp_tools
from agents.harness import Asked, Refusal, answer_requests
from agents.mcp_connection import Connection, Server
from agents.mcp_secrets import Secrets
from protocol.agents import LIST_ACTIONS, SETTINGS_VARIABLE, Result

_MOST_PAGES = 1_000


class Bridge:
    """Makes calls to one server. It connects at the first call, and again after a failure."""

    def __init__(self, server: Server, nursery: trio.Nursery) -> None:
        self._server = server
        self._nursery = nursery
        self._connection = Connection(server)
        self._client: mcp.Client | None = None
        self._tools: dict[str, Tool] = {}

    async def perform(self, asked: Asked) -> Result:
        """Call the tool, or list the tools. Every failure is raised as a Refusal."""
        try:
            if asked.action == LIST_ACTIONS:
                await self._refresh()
                return mcp_tools.describe(self._tools)
            try:
                return await self._call(asked)
            except mcp.SessionNotFoundError:  # The server turned the call away without running it.
                await self._disconnect()
                return await self._call(asked)
        except Refusal:
            raise
        except Exception as error:
            refusal = self._connection.refusal(error)
            if _is_connection_lost(error):
                await self._disconnect()
            raise refusal from None

    async def _call(self, asked: Asked) -> Result:
        client, arguments = await self._prepare(asked)
        return mcp_tools.result_of(asked.action, await client.call_tool(asked.action, arguments))

    async def _prepare(self, asked: Asked) -> tuple[mcp.Client, dict[str, Any]]:
        """Return a client and the tool's arguments.

        A local server lists its tools before each call, which shows that it is still alive. A
        remote one may count requests, so it is asked again only before a call would be refused.
        """
        if self._client and self._server.mcp_url:
            with suppress(Refusal):
                return self._client, mcp_tools.arguments_for(asked, self._tools)
        client = await self._refresh()
        return client, mcp_tools.arguments_for(asked, self._tools)

    async def _refresh(self) -> mcp.Client:
        """Read the list of tools, over a new connection if the last one was lost while idle."""
        if self._client:
            try:
                self._tools = await _list_tools(self._client)
                return self._client
            except (mcp.ConnectionClosedError, mcp.SessionNotFoundError):
                await self._disconnect()
        self._connection = Connection(self._server)
        client: mcp.Client = await self._nursery.start(self._connection.hold)
        self._client = client
        self._tools = await _list_tools(client)
        return client

    async def _disconnect(self) -> None:
        self._client, self._tools = None, {}
        await self._connection.close()


def _is_connection_lost(error: Exception) -> bool:
    """Return False for an error that the server sent, so that it keeps its state."""
    lost = mcp.ConnectionClosedError, mcp.SessionNotFoundError
    # Some servers answer a session that they no longer know with an invalid request, or -32000.
    codes = mcp.types.INVALID_REQUEST, mcp.types.CONNECTION_CLOSED
    return not isinstance(error, mcp.MCPError) or isinstance(error, lost) or error.code in codes


async def _list_tools(client: mcp.Client) -> dict[str, Tool]:
    tools: dict[str, Tool] = {}
    cursor = None
    for _ in range(_MOST_PAGES):
        page = await client.list_tools(cursor=cursor)
        tools |= {tool.name: tool for tool in page.tools}
        if not (cursor := page.next_cursor):
            return tools
    raise Refusal(502, f"The MCP server's list of tools has not ended after {_MOST_PAGES} pages.")


async def _serve(server: Server, secrets: Secrets) -> int:
    """Answer requests until stdin closes or a signal comes, end the server, and return a code."""
    code = 0
    token = trio.lowlevel.current_trio_token()

    def perform(asked: Asked) -> Result:
        try:
            result = trio.from_thread.run(bridge.perform, asked, trio_token=token)
        except Refusal as refusal:
            message = secrets.masked(str(refusal))
            raise Refusal(refusal.code, message, refusal.retry_after_ms, refusal.actions) from None
        return Result(result.output_type, secrets.masked(result.data))

    async def answer() -> None:
        await trio.to_thread.run_sync(answer_requests, perform, abandon_on_cancel=True)
        nursery.cancel_scope.cancel()

    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
        async with trio.open_nursery() as nursery:
            bridge = Bridge(server, nursery)
            nursery.start_soon(answer)
            code = 128 + await anext(signals)
            nursery.cancel_scope.cancel()
    return code


def main() -> None:
    """Run the bridge for the server that the environment names."""
    server = msgspec.json.decode(os.environ.get(SETTINGS_VARIABLE, "{}"), type=Server)
    if not server.mcp and not server.mcp_url:
        sys.exit("No MCP server is set. Give the agent `mcp` or `mcp_url` in the settings.")
    secrets = Secrets(server)
    handler = logging.StreamHandler()
    handler.setFormatter(secrets)
    logging.basicConfig(handlers=[handler])
    sys.exit(trio.run(_serve, server, secrets))


if __name__ == "__main__":
    main()
