"""The MCP interface, through which an AI inspects and controls orch."""
