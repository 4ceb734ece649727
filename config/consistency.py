"""Checks what the settings' types cannot: that names are defined, and that keys go together."""

import re
from collections.abc import Mapping
from typing import Any

from config.checking import Checker, Place
from config.settings import BUILT_IN, KNOWN_PROVIDERS, MCP_BRIDGE, RUNNER, SLURM, Agent, Settings
from protocol import patterns
from protocol.errors import quoted, suggest
from protocol.units import parse_duration

# The keys that name a folder, each with the only agent that takes it.
FOLDER_KEYS = {"repository": "git_agent", "vault": "obsidian_agent"}


def check_consistency(settings: Settings, checker: Checker) -> None:
    """Record an error in the checker for each setting that is incomplete or contradicts another."""
    _check_agents(settings, checker)
    _check_names(settings, checker)
    _check_breakers(settings, checker)
    _check_service(settings, checker)


def _check_agents(settings: Settings, checker: Checker) -> None:
    for name, agent in settings.agents.items():
        if not agent.command or not agent.command[0]:
            remedy = suggest(name, BUILT_IN, 'Add one, such as command = ["./my_agent"].')
            checker.error(("agents", name), f"it has no command.{remedy}")
        if name in ("", RUNNER):
            checker.error(("agents", name), "an agent cannot have this name. Rename it.")
        if name in settings.circuits:
            checker.error(("circuits", name), "an agent has this name too. Rename one.")
        for key, owner in FOLDER_KEYS.items():
            if getattr(agent, key) and agent.command != BUILT_IN[owner]:
                checker.error(("agents", name, key), f"only {owner} takes this key. Remove it.")
        for variable in agent.env:
            if not re.fullmatch(r"[^=\0]+", variable):
                checker.error(("agents", name, "env"), f"{quoted(variable)} is not a valid name.")
        _check_mcp(name, agent, checker)


def _check_mcp(name: str, agent: Agent, checker: Checker) -> None:
    given = [bool(agent.mcp), bool(agent.mcp_url), agent.command != MCP_BRIDGE]
    if sum(given) > 1:
        checker.error(("agents", name), 'give only one of "command", "mcp" and "mcp_url".')
    if agent.headers and not agent.mcp_url:
        checker.error(("agents", name, "headers"), 'they are sent to "mcp_url". Add that.')
    for header, value in agent.headers.items():
        if not re.fullmatch(r"[\w!#$%&'*+.^`|~-]+", header, re.ASCII) or not value.isprintable():
            checker.error(("agents", name, "headers"), f"{quoted(header)} is not a valid header.")


def _check_names(settings: Settings, checker: Checker) -> None:
    def known(place: Place, name: str | None, among: Mapping[str, Any], section: str) -> None:
        if name is not None and name not in among:
            remedy = suggest(name, among, f"Add [{section}.{name}].")
            checker.error(place, settings.scrubbed(f"{quoted(name)} is not defined.{remedy}"))

    llm, planner = settings.llm, settings.planner
    known(("llm", "default_provider"), llm.default_provider, llm.providers, "llm")
    for name in llm.fallback_providers:
        known(("llm", "fallback_providers"), name, llm.providers, "llm")
    for name, provider in llm.providers.items():
        if not provider.base_url and name not in KNOWN_PROVIDERS:
            checker.error(("llm", name), 'the key "base_url" is missing. Add it.')
    known(("planner", "default_agent"), planner.default_agent, settings.agents, "agents")
    for number, rule in enumerate(planner.rules):
        place: Place = ("planner", "rules", number)
        known((*place, "agent"), rule.agent or None, settings.agents, "agents")
        if bool(rule.agent) != bool(rule.action) or bool(rule.agent) == bool(rule.workflow):
            checker.error(place, 'give either "agent" and "action", or "workflow".')
        if not rule.words and not rule.regex:
            checker.error(place, 'the rule matches nothing. Add "words" or "regex".')
        _check_regex(rule.regex or "", (*place, "regex"), checker)
    for key in ("transient_patterns", "permanent_patterns"):
        for pattern in getattr(settings.triage, key):
            _check_regex(pattern, ("triage", key), checker)


def _check_breakers(settings: Settings, checker: Checker) -> None:
    for name, agent in settings.agents.items():
        place: Place = ("agents", name, "fallback")
        for number, other in enumerate(agent.fallback):
            if other not in settings.agents:
                remedy = suggest(other, settings.agents, f"Add [agents.{other}].")
                checker.error(place, settings.scrubbed(f"{quoted(other)} is not defined.{remedy}"))
            elif other == name:
                checker.error(place, "an agent cannot fall back to itself. Name another.")
            elif other in agent.fallback[:number]:
                checker.error(place, f"{quoted(other)} is named twice. Keep one.")
        check = agent.circuit_breaker.health_check
        place = ("agents", name, "health_check")
        if check and bool(check.command) == bool(check.action):
            checker.error(place, 'give either "command" or "action".')
        elif check and check.payload and not check.action:
            checker.error(place, 'only an action takes a "payload". Remove it.')
    for name, gate in settings.circuits.items():
        check = gate.health_check
        if check and (check.action or check.payload or not check.command):
            place = ("circuits", name, "health_check")
            checker.error(place, 'only an agent has actions. Give a "command", and no "action".')
        if (check or gate.failure_rate) and (name == SLURM or name.startswith("runner:")):
            what = 'orch\'s own circuits take no "health_check" or "failure_rate". Remove it.'
            checker.error(("circuits", name), what)


def _check_regex(pattern: str, place: Place, checker: Checker) -> None:
    try:
        patterns.checked(pattern)
    except ValueError as error:
        checker.error(place, f"it {error}")


def _check_service(settings: Settings, checker: Checker) -> None:
    if settings.jobs.default.retry and settings.jobs.default.retries is not None:
        checker.error(("jobs", "default", "retries"), 'it does not go with "retry". Keep one.')
    for number, one in enumerate(settings.notifications):
        if bool(one.url) == bool(one.command):
            checker.error(("notifications", number), 'give either "url" or "command".')
        elif one.url and not (one.secret or one.text_only):
            checker.error(
                ("notifications", number),
                'a webhook is signed. Add "secret", or "text_only = true" for a chat service.',
            )
    try:
        parse_duration(settings.retention.older_than or "0s")
    except ValueError:
        checker.error(("retention", "older_than"), 'not a duration. Write it like "30d".')
