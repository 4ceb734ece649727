"""Starts an AI tool for triage with the user's login, and without their instructions and hooks."""

import json
import os
import tomllib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyjson5
from msgspec import Struct

from config.text import read_text
from protocol.errors import InvalidInput

Servers = Mapping[str, Mapping[str, Any]]  # The command, args and env of each MCP server.

# The settings that say how to reach a model. Claude Code's keys, gateways and proxies are in `env`.
_CLAUDE_LOGIN = (
    *("apiKeyHelper", "awsAuthRefresh", "awsCredentialExport", "gcpAuthRefresh", "env"),
    *("forceLoginMethod", "forceLoginOrgUUID", "model", "modelOverrides"),
)
_CODEX_LOGIN = (
    *("model", "model_provider", "model_providers", "openai_base_url", "chatgpt_base_url"),
    *("forced_login_method", "forced_chatgpt_workspace_id"),
    *("analytics", "feedback", "otel"),  # What they have opted out of stays off.
)
_CODEX_FEATURES_OFF = (
    *("hooks", "plugins", "apps", "shell_tool", "unified_exec", "view_image", "multi_agent"),
    *("browser_use", "computer_use", "image_generation"),
)
_GEMINI_LOGIN = ("security", "model", "general", "privacy", "telemetry")
_GEMINI_LOGIN_FILES = (
    ".env",
    ".gemini/.env",
    ".gemini/*cred*.json",
    ".gemini/google_accounts.json",
)


class Start(Struct, frozen=True):
    """A tool's command, which may have placeholders, and the variables that it needs."""

    command: tuple[str, ...]
    env: dict[str, str] = {}


def _claude(folder: Path, servers: Servers) -> Start:
    home = os.environ.get("CLAUDE_CONFIG_DIR") or os.path.expanduser("~/.claude")
    login = _kept(Path(home, "settings.json"), json.loads, _CLAUDE_LOGIN)
    settings = write_private(
        folder / "settings.json", json.dumps(login | {"disableAllHooks": True})
    )
    command = (
        *("claude", "--print", "{prompt}", "--mcp-config", "{mcp_config}", "--strict-mcp-config"),
        *("--setting-sources", "", "--settings", settings, "--no-session-persistence"),
        *("--tools", "", "--allowedTools", "{allowed_tools}"),
    )
    return Start(command)


def _codex(folder: Path, servers: Servers) -> Start:
    """Give codex a home of its own, because it always reads the AGENTS.md in its home."""
    theirs = Path(os.environ.get("CODEX_HOME") or os.path.expanduser("~/.codex")).absolute()
    approved = {"required": True, "default_tools_approval_mode": "approve"}
    settings = _kept(theirs / "config.toml", tomllib.loads, _CODEX_LOGIN) | {
        "mcp_servers": {name: {**server, **approved} for name, server in servers.items()},
        "features": dict.fromkeys(_CODEX_FEATURES_OFF, False),
        "project_doc_max_bytes": 0,
        "web_search": "disabled",
        "check_for_update_on_startup": False,
    }
    home = folder / "codex"
    write_private(home / "config.toml", "\n".join(_toml_pairs(settings)))
    _link(theirs, home, ("auth.json", ".env"))
    flags = ("--skip-git-repo-check", "--ephemeral", "--sandbox", "read-only")
    return Start(("codex", "exec", *flags, "{prompt}"), {"CODEX_HOME": str(home)})


def _gemini(folder: Path, servers: Servers) -> Start:
    """Give gemini a home of its own, because it always reads the GEMINI.md in its home."""
    theirs = Path(os.environ.get("GEMINI_CLI_HOME") or os.path.expanduser("~")).absolute()
    settings = _kept(theirs / ".gemini/settings.json", pyjson5.decode, _GEMINI_LOGIN) | {
        "mcpServers": {name: {**server, "trust": True} for name, server in servers.items()},
        "context": {"memoryBoundaryMarkers": []},  # It must not look in the folders above.
        "hooksConfig": {"enabled": False},
        "skills": {"enabled": False},
        "experimental": {"enableAgents": False},
        "tools": {"core": [f"mcp_{name}_*" for name in servers]},
    }
    home = folder / "gemini"
    write_private(home / ".gemini/settings.json", json.dumps(settings))
    _link(theirs, home, _GEMINI_LOGIN_FILES)
    env = {"GEMINI_CLI_HOME": str(home), "GEMINI_CLI_TRUST_WORKSPACE": "true"}
    flags = ("--extensions", "none", "--allowed-mcp-server-names", ",".join(servers))
    return Start(("gemini", *flags, "--prompt", "{prompt}"), env)


# Each writes its tool's settings in an empty folder, in which the tool is then to run.
BUILT_IN: dict[str, Callable[[Path, Servers], Start]] = {
    "claude": _claude,
    "codex": _codex,
    "gemini": _gemini,
}


def write_private(path: Path, text: str) -> str:
    """Write a file that only its owner can read, and return its path."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch(0o600)
    path.write_bytes(text.encode(errors="surrogateescape"))
    return str(path)


def _link(theirs: Path, ours: Path, patterns: tuple[str, ...]) -> None:
    """Link the files that hold a login. With a copy, a refreshed token would be lost."""
    for pattern in patterns:
        for file in theirs.glob(pattern):
            (ours / file.relative_to(theirs)).symlink_to(file)


def _kept(path: Path, parse: Callable[[str], Any], keys: tuple[str, ...]) -> dict[str, Any]:
    """Return these keys of a settings file. A missing or damaged one has none."""
    with suppress(InvalidInput, ValueError, pyjson5.Json5Exception):
        if isinstance(found := parse(read_text(path)), dict):
            return {key: found[key] for key in keys if key in found}
    return {}


def _toml_pairs(table: Mapping[str, Any]) -> list[str]:
    return [f"{_toml(key)} = {_toml(value)}" for key, value in table.items()]


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{{', '.join(_toml_pairs(value))}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False, default=str)
