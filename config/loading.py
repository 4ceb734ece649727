"""Reads the settings file, and notices when it changes."""

import logging
import os
import re
import shlex
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import msgspec

from config.checking import Checker, Place
from config.consistency import FOLDER_KEYS, check_consistency
from config.home import Home
from config.settings import (
    BUILT_IN,
    MCP_BRIDGE,
    SOUNDS_SECRET,
    Server,
    Settings,
    in_shell,
)
from config.text import read_text, remedy_for_pasting
from protocol import lazy
from protocol.errors import InvalidInput

log = logging.getLogger(__name__)

_PASSWORD = lazy.regex("//[^/:]*:([^/]*)@")
_QUERY_PARAMETER = lazy.regex("[?&]([^=&#]+)=([^&#]*)")


def load_settings(home: Home, strict: bool = False) -> Settings:
    """Read the settings file, or return the defaults if there is none and none was named.

    Unless `strict`, a secret that is not set stops only the agent that needs it.
    """
    path = home.settings_file
    if home.config is None and not os.path.lexists(path):
        return Settings()
    return parse_settings(read_text(path), path, os.environ, strict)


def load_server(home: Home) -> Server:
    """Read only the `[server]` table, for a client that may lack the other tables' secrets."""
    path = home.settings_file
    if home.config is None and not os.path.lexists(path):
        return Server()
    text = read_text(path)
    checker = Checker(str(path), text, os.environ, strict=True)
    checked = checker.check(_parse_toml(text, path).get("server", {}), Server, ("server",))
    checker.raise_if_any()
    return msgspec.convert(_with_paths(checked, path.parent), Server)


def parse_settings(
    text: str, path: Path, environ: Mapping[str, str], strict: bool = True
) -> Settings:
    """Parse and check the text of a settings file. Raises InvalidInput with its problems."""
    written = _parse_toml(text, path)
    checker = Checker(str(path), text, environ, strict)
    _reshape(written, checker)
    checked = checker.check(written, Settings, ())
    checker.raise_if_any()

    agents = checked.get("agents", {})
    default = checked["default_agent"] = agents.pop("default", {})
    checked["agents"] = {
        name: _agent_table(_inherited(default, name), agents.get(name, {}), path.parent)
        for name in [*BUILT_IN, *agents]
    }
    for kind in ("tools", "mcp_servers"):
        programs = checked.get("triage", {}).get(kind, {})
        programs |= {name: _with_paths(one, path.parent) for name, one in programs.items()}
    rules = checked.get("planner", {}).get("rules", [])
    rules[:] = [_with_paths(rule, path.parent) for rule in rules]
    checked["server"] = _with_paths(checked.get("server", {}), path.parent)
    checked["notifications"] = [
        _with_paths({"cwd": "."} | one, path.parent) for one in checked.get("notifications", [])
    ]
    source, plain = os.path.realpath(path), _plain_secrets(checked)
    checked["secrets"] = list(checker.secrets | set(plain.values()))
    checked["secret_sources"] = checker.secret_variables | {
        f"{source}#{quote(key)}": secret for key, secret in plain.items()
    }
    checked |= {"source": source, "unset": checker.unset}
    settings = msgspec.convert(checked, Settings)
    check_consistency(settings, checker)
    checker.raise_if_any()
    return settings


def _parse_toml(text: str, path: Path) -> dict[str, Any]:
    import tomllib  # It is slow to import, and there may be no settings file.

    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        found = re.search(r"at line (\d+)", str(error))
        line = int(found[1]) if found else text.count("\n") + 1
        cause = re.sub(r" \(at .*", "", str(error))
        usual = "Text goes in quotes, and each key is given once."
        remedy = remedy_for_pasting(text, line) or usual
        raise InvalidInput(f"{path}:{line}: not valid TOML: {cause}. {remedy}") from None


def _reshape(written: dict[str, Any], checker: Checker) -> None:
    """Rewrite shorthand forms, in place, into the form that the checker expects."""
    if isinstance(llm := written.get("llm"), dict):
        tables = [name for name, value in llm.items() if isinstance(value, dict)]
        if "providers" in llm.keys() - tables:
            checker.error(("llm",), 'unknown key "providers". Write each as [llm.NAME].')
        llm["providers"] = {name: llm.pop(name) for name in tables}
    notifications = written.get("notifications")
    for one in notifications if isinstance(notifications, list) else ():
        if isinstance(one, dict) and isinstance(one.get("command"), str):
            one["command"] = list(in_shell(one["command"]))
    agents = written.get("agents")
    for name, agent in agents.items() if isinstance(agents, dict) else ():
        for key in ("command", "mcp") if isinstance(agent, dict) else ():
            _split_command(agent, key, ("agents", name, key), checker)
        if isinstance(agent, dict):
            _reshape_agents_check(agent, ("agents", name, "health_check"), checker)
    circuits = written.get("circuits")
    for circuit in circuits.values() if isinstance(circuits, dict) else ():
        _reshape_check(circuit, text_means="command")


def _reshape_agents_check(agent: dict[str, Any], place: Place, checker: Checker) -> None:
    """Move an agent's `health_check` into its `circuit_breaker`, and make it a table."""
    if "health_check" in agent and isinstance(agent.setdefault("circuit_breaker", {}), dict):
        if "health_check" in agent["circuit_breaker"]:
            checker.error(place, "circuit_breaker has one too. Keep one.")
        agent["circuit_breaker"]["health_check"] = agent.pop("health_check")
    breaker = agent.get("circuit_breaker")
    check = breaker.get("health_check") if isinstance(breaker, dict) else None
    if isinstance(check, str) and re.search(r"\S\s+\S|^[.~]*/", check):
        remedy = 'For a shell command, write health_check = { command = "..." }.'
        checker.error(place, f"for an agent, text is the name of an action. {remedy}")
    _reshape_check(breaker, text_means="action")


def _reshape_check(breaker: Any, text_means: str) -> None:
    if not isinstance(breaker, dict):
        return
    if isinstance(check := breaker.get("health_check"), str | list):
        check = breaker["health_check"] = {
            text_means if isinstance(check, str) else "command": check
        }
    if isinstance(check, dict) and isinstance(command := check.get("command"), str):
        check["command"] = list(in_shell(command)) if command.strip() else []


def _split_command(table: dict[str, Any], key: str, place: Place, checker: Checker) -> None:
    if isinstance(table.get(key), str):
        try:
            table[key] = shlex.split(table[key])
        except ValueError as error:
            del table[key]
            checker.error(place, f"{error}. Write it as a list.")


def _inherited(default: dict[str, Any], name: str) -> dict[str, Any]:
    """Return what an agent starts from. It does not inherit itself as a fallback."""
    fallback = [other for other in default.get("fallback", ()) if other != name]
    built_in = {"command": BUILT_IN[name]} if name in BUILT_IN else {}
    return default | built_in | {"fallback": fallback}


def _agent_table(inherited: dict[str, Any], own: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return an agent's whole table. An MCP server is a persistent agent behind a bridge."""
    table = _with_paths(_merged(inherited, own), folder)
    if (own.get("mcp") or own.get("mcp_url")) and "command" not in own:
        table |= {"command": MCP_BRIDGE, "persistent": own.get("persistent", True)}
    return table


def _merged(base: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Return `base` overridden by `own`, merging tables one level deep."""
    tables = {k: base[k] | v for k, v in own.items() if isinstance(v, dict) and k in base}
    return base | own | tables


def _with_paths(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return the table with its relative paths resolved against the settings file's folder."""
    key = "mcp" if table.get("mcp") else "command"
    if "cwd" not in table and (command := table.get(key)):
        # Use the full path of the program or its script, if it is beside the settings file.
        beside = (
            str(folder / w) if "." in w and os.path.isfile(folder / w) else w for w in command[:2]
        )
        table = table | {key: (*beside, *command[2:])}
    keys = [k for k in ("cwd", "tls_cert", "tls_key", "workflow", *FOLDER_KEYS) if table.get(k)]
    return table | {k: os.path.normpath(folder / os.path.expanduser(table[k])) for k in keys}


def _plain_secrets(checked: dict[str, Any]) -> dict[str, str]:
    """Return the secrets that are written directly in the file, by their keys."""
    found = {}
    for name, provider in checked.get("llm", {}).get("providers", {}).items():
        found[f"llm.{name}.api_key"] = provider.get("api_key")
        if password := _PASSWORD.search(provider.get("base_url", "")):
            found[f"llm.{name}.base_url"] = password[1]
    for name, agent in checked["agents"].items():
        found |= {f"agents.{name}.{key}": secret for key, secret in _secrets_of(agent)}
    for name, server in checked.get("triage", {}).get("mcp_servers", {}).items():
        found |= {f"triage.mcp_servers.{name}.{key}": secret for key, secret in _secrets_of(server)}
    for number, one in enumerate(checked["notifications"]):
        for key in ("secret", "url"):
            found[f"notifications.{one.get('name', number)}.{key}"] = one.get(key)
    return {key: secret for key, secret in found.items() if secret}


def _secrets_of(table: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the key and the value of each secret in the table of an agent or an MCP server."""
    for variable, value in table.get("env", {}).items():
        if SOUNDS_SECRET.search(variable):
            yield f"env.{variable}", value
    for header, value in table.get("headers", {}).items():
        if SOUNDS_SECRET.search(header) or header.lower() == "cookie":
            yield f"headers.{header}", value
    url = table.get("mcp_url") or ""
    if password := _PASSWORD.search(url):
        yield "mcp_url", password[1]
    for parameter, value in _QUERY_PARAMETER.findall(url):
        if SOUNDS_SECRET.search(parameter):
            yield f"mcp_url.{parameter}", value


class LiveSettings:
    """Settings that reload when their file changes. An invalid edit keeps the last valid ones."""

    def __init__(self, home: Home, or_defaults: bool = False) -> None:
        self._home = home
        self._stamp = self._read_stamp()
        try:
            self.last = load_settings(home)
        except InvalidInput:
            if not or_defaults:
                raise
            self.last = Settings()

    def current(self) -> Settings:
        """Return the settings, reloading them first if the file has changed."""
        # Without a stamp the file is missing, as it is for a moment while an editor saves it.
        if (stamp := self._read_stamp()) and stamp != self._stamp:
            self._stamp = stamp
            try:
                self.last = load_settings(self._home)
                log.info("Read the new settings in %s", self._home.settings_file)
            except InvalidInput as error:
                log.warning("Keeping the old settings, because the new are invalid:\n%s", error)
        return self.last

    def _read_stamp(self) -> tuple[int, ...]:
        try:
            found = os.stat(self._home.settings_file)
        except OSError:
            return ()
        return found.st_ino, found.st_size, found.st_mtime_ns
