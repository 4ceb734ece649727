"""Connects to an MCP server over stdio or streamable HTTP, and classes what goes wrong."""

import os
from contextlib import AsyncExitStack

import httpx2
import mcp
import trio
from mcp import types
from mcp.client.streamable_http import streamable_http_client
from msgspec import Struct

from agents import http_errors
from agents.harness import Refusal
from protocol.addresses import is_loopback
from protocol.agents import MAX_REPLY_BYTES, SETTINGS_VARIABLE
from protocol.errors import quoted

_CONNECT_SECS = 10
_CODES = {
    types.INVALID_PARAMS: 400,
    types.MISSING_REQUIRED_CLIENT_CAPABILITY: 400,
    types.URL_ELICITATION_REQUIRED: 403,
    types.METHOD_NOT_FOUND: 501,
    types.REQUEST_TIMEOUT: 504,
}
_REMEDIES = {
    401: "Check `headers` in the agent's settings.",
    403: "Check `headers` in the agent's settings.",
    404: "Check `mcp_url` in the agent's settings.",
    405: "Check that `mcp_url` speaks streamable HTTP.",
}


class Server(Struct, frozen=True):
    """The settings that say where the MCP server is."""

    mcp: tuple[str, ...] = ()
    mcp_url: str | None = None
    headers: dict[str, str] = {}


class Connection:
    """One connection to the server, held by a task of its own so that it outlasts a call."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._scope = trio.CancelScope()
        self._closed = trio.Event()
        self._response: httpx2.Response | None = None  # To the latest request over HTTP.
        self._failure: Exception | None = None

    async def hold(
        self, task_status: trio.TaskStatus[mcp.Client] = trio.TASK_STATUS_IGNORED
    ) -> None:
        """Connect, hand over the client, and stay connected until `close` or a cancellation.

        Only a failure to connect is raised. A later one fails the call that meets it.
        """
        is_started = False
        try:
            with self._scope:
                async with AsyncExitStack() as stack:
                    client = await self._connect(stack)
                    is_started = True
                    task_status.started(client)
                    await trio.sleep_forever()
        except Exception as error:
            if not is_started:
                raise
            self._failure = error
        finally:
            self._closed.set()

    async def close(self) -> None:
        """Disconnect, and wait until a server that was started here has ended."""
        self._scope.cancel()
        await self._closed.wait()

    def refusal(self, error: BaseException) -> Refusal:
        """Return the refusal for an error that the SDK raised on this connection."""
        error = _first(self._failure or error)
        if isinstance(error, mcp.ConnectionClosedError) and error.__cause__:
            error = error.__cause__
        if isinstance(error, httpx2.TimeoutException):
            return Refusal(504, f"The MCP server could not be reached in {_CONNECT_SECS} seconds.")
        if isinstance(error, httpx2.InvalidURL):
            return Refusal(400, f"`mcp_url` in the agent's settings is not valid: {error}")
        if isinstance(error, httpx2.RequestError):
            return Refusal(503, f"The connection to the MCP server failed: {_text(error)}")
        if isinstance(error, OSError) and self._server.mcp:
            return Refusal(
                503,
                f"The MCP server {quoted(self._server.mcp[0])} cannot be started: "
                f"{error.strerror}. Install it, or correct `mcp` in the agent's settings.",
            )
        if isinstance(error, mcp.ConnectionClosedError):
            what = "exited or closed its output" if self._server.mcp else "closed the connection"
            return Refusal(503, f"The MCP server {what} before it answered.")
        if isinstance(error, mcp.MCPError):
            return self._refusal_by_server(error)
        return Refusal(502, f"The MCP server's answer cannot be used: {_text(error)}")

    def _refusal_by_server(self, error: mcp.MCPError) -> Refusal:
        if isinstance(error, mcp.SessionNotFoundError):
            return Refusal(503, "The MCP server has ended the session.")
        response = self._response
        if response is None or response.is_success or response.status_code == 400:
            message = f"The MCP server answered with error {error.code}: {error.message}"
            return Refusal(_CODES.get(error.code, 502), message)
        status = response.status_code
        return Refusal(
            http_errors.code_for(status),
            f"The MCP server answered with HTTP {status}: {error.message.rstrip('.')}. "
            f"{_REMEDIES.get(status, '')}".rstrip(),
            http_errors.retry_after_ms(response.headers),
        )

    async def _connect(self, stack: AsyncExitStack) -> mcp.Client:
        """Return a connected client, which the stack closes."""
        if url := self._server.mcp_url:
            transport = streamable_http_client(
                url,
                http_client=await stack.enter_async_context(self._http_client(url)),
                max_sse_event_size=2 * MAX_REPLY_BYTES,  # A result often comes in two forms.
                keep_open_on_network_error=True,
            )
            return await stack.enter_async_context(mcp.Client(transport, cache=None))
        program, *arguments = self._server.mcp
        environment = {k: v for k, v in os.environ.items() if k != SETTINGS_VARIABLE}
        local = mcp.StdioServerParameters(command=program, args=arguments, env=environment)
        # The older handshake goes first. An older server that is probed for the newer protocol
        # fills the attempt's log with complaints.
        try:
            return await stack.enter_async_context(mcp.Client(local, mode="legacy", cache=None))
        except Exception as error:
            cause = _first(error)
            if isinstance(cause, mcp.ConnectionClosedError) or not isinstance(cause, mcp.MCPError):
                raise
        return await stack.enter_async_context(mcp.Client(local, cache=None))

    def _http_client(self, url: str) -> httpx2.AsyncClient:
        async def remember(response: httpx2.Response) -> None:
            # The SDK's errors carry neither the status nor Retry-After.
            if response.request.method == "POST":
                self._response = response

        return httpx2.AsyncClient(
            headers=[(k.encode(), v.strip().encode()) for k, v in self._server.headers.items()],
            timeout=httpx2.Timeout(None, connect=_CONNECT_SECS),  # orch times the call itself.
            trust_env=not is_loopback(httpx2.URL(url).host),
            event_hooks={"response": [remember]},
        )


def _first(error: BaseException) -> BaseException:
    """Return the error itself, or the first one in a group."""
    return _first(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error


def _text(error: BaseException) -> str:
    return str(error) or type(error).__name__
