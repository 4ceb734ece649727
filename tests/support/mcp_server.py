"""A small MCP server. It serves stdio, or HTTP on the listening socket whose number it is given."""

import os
import socket
import sys
import time
from pathlib import Path

import uvicorn
from mcp import MCPError
from mcp.server.mcpserver import MCPServer
from mcp.types import CallToolResult, ImageContent, TextContent

server = MCPServer("small")


@server.tool()
def add(a: int, b: int = 1) -> dict[str, int]:
    """Add two numbers."""
    return {"sum": a + b, "pid": os.getpid()}


@server.tool()
def say(message: str, fail: bool = False, picture: bool = False) -> CallToolResult:
    print(f"saying {len(message)} characters", file=sys.stderr, flush=True)
    pictures = [ImageContent(data="AAAA", mime_type="image/png")] * picture
    return CallToolResult(content=[TextContent(text=message), *pictures], is_error=fail)


@server.tool()
def refuse(code: int) -> str:
    raise MCPError(code, "refused")


@server.tool()
def surroundings() -> dict[str, str]:
    return {"folder": os.getcwd(), **os.environ}


@server.tool()
def wait() -> dict[str, int]:
    with open("wait.started", "a") as file:
        print(os.getpid(), file=file)
    while not Path("wait").exists():
        time.sleep(0.02)
    return {"pid": os.getpid()}


if sys.argv[1:]:
    config = uvicorn.Config(server.streamable_http_app(), log_level="error")
    uvicorn.Server(config).run([socket.socket(fileno=int(sys.argv[1]))])
else:
    server.run()
