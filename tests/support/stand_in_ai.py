"""Stands in for an AI tool: a real MCP client that judges by the hints that it is shown."""

import json
import os
import sys

import trio
from mcp import Client, StdioServerParameters, stdio_client


async def main():
    with open(sys.argv[sys.argv.index("--mcp-config") + 1]) as file:  # noqa: ASYNC230
        servers = json.load(file)["mcpServers"]
    workflow = {
        "workflow_id": int(sys.argv[sys.argv.index("--print") + 1].split("workflow_id=")[1][0])
    }
    async with Client(stdio_client(StdioServerParameters(**servers["orch"]))) as client:
        tools = [tool.name for tool in (await client.list_tools()).tools]
        seen = (await client.call_tool("list_pending_failed_jobs", workflow)).structured_content
        verdicts = [
            {
                "group": group["id"],
                "action": "retry" if group["hint"] == "transient" else "fail",
                "reason": f"it looks {group['hint']}",
                "memory": "900g",
                "confidence": 0.9,
            }
            for group in seen["groups"]
        ]
        await client.call_tool(
            "classify_and_resolve_failures", workflow | {"classifications": verdicts}
        )
    with open(os.environ["AI_NOTES"], "a") as notes:  # noqa: ASYNC230
        print(
            json.dumps(
                {"argv": sys.argv[1:], "servers": list(servers), "tools": tools, "seen": seen}
            ),
            file=notes,
        )


trio.run(main)
