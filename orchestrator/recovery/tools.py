"""Starts an AI tool for triage with the user's login, and without their instructions and hooks."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from config.text import read_text
from protocol.errors import InvalidInput

# It has no built-in tools, and only the MCP servers and the settings that orch writes for it.
CLAUDE = (
    *("claude", "--print", "{prompt}", "--mcp-config", "{mcp_config}", "--strict-mcp-config"),
    *("--setting-sources", "", "--settings", "{claude_settings}", "--no-session-persistence"),
    *("--tools", "", "--allowedTools", "{allowed_tools}"),
)
# The settings that say how to reach a model. Keys, gateways and proxies are in `env`.
_CLAUDE_LOGIN = (
    *("apiKeyHelper", "awsAuthRefresh", "awsCredentialExport", "gcpAuthRefresh", "env"),
    *("forceLoginMethod", "forceLoginOrgUUID", "model", "modelOverrides"),
)


def claude_settings(environ: Mapping[str, str]) -> dict[str, Any]:
    """Return the settings for triage by Claude Code: the user's login, and nothing else of theirs.

    A missing or damaged settings file gives no login, as it does for Claude Code itself.
    """
    folder = environ.get("CLAUDE_CONFIG_DIR") or os.path.expanduser("~/.claude")
    theirs: dict[str, Any] = {}
    with suppress(InvalidInput, msgspec.DecodeError):
        theirs = msgspec.json.decode(read_text(Path(folder, "settings.json")), type=dict)
    login = {key: theirs[key] for key in _CLAUDE_LOGIN if key in theirs}
    return login | {"disableAllHooks": True}
