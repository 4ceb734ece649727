"""The operations that users can request, shared by the CLI, HTTP and MCP interfaces."""
