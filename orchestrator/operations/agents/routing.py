"""Chooses the agent and the action, or the workflow, for a message."""

import re
from typing import Any

from msgspec import Struct

from config.settings import BUILT_IN, Route, Settings
from protocol import patterns
from protocol.errors import InvalidInput, PlanningFailed

MAX_MESSAGE = 1_000_000
_MOST_MATCHED = 2_000  # Rules see only the start of a message, which bounds what a regex can cost.

_SEARCH = r"\bsearch (?:my |the )?notes for "
_READ = r"\b(?:read|show) (?:my |the )?note "
_REST = r"""["']?(?P<{}>.+?)["']?[.?!]?$"""
# These rules guess from a few words, so they route only to read-only actions.
_BUILT_IN_RULES = (
    Route("git_agent", "git_status", ("git status", "repo status", "repository status")),
    Route("git_agent", "git_diff", ("git diff", "uncommitted changes")),
    Route("git_agent", "git_log", ("git log", "git history", "recent commits", "commit history")),
    Route("obsidian_agent", "search_notes", regex=_SEARCH + _REST.format("query")),
    Route("obsidian_agent", "read_note", regex=_READ + _REST.format("note_name")),
    Route("obsidian_agent", "list_notes", regex=r"\b(?:list|show) (?:all )?(?:my |the )?notes\b"),
)


AgentChoice = tuple[str, str, Any]  # The agent, the action and the payload.


class WorkflowChoice(Struct, frozen=True):
    """The workflow file that a rule has chosen for a message, and the inputs that it gives."""

    path: str
    inputs: dict[str, Any]
    message: str


def route(message: str, settings: Settings) -> tuple[str, str, dict[str, Any]]:
    """Return the agent, action and payload for a message, for a caller that runs no workflows."""
    if isinstance(choice := choose(message, settings), WorkflowChoice):
        raise PlanningFailed(f"The message is for the workflow {choice.path}. Use `orch ask`.")
    return choice


def choose(message: str, settings: Settings) -> AgentChoice | WorkflowChoice:
    """Return what the first matching rule names, or else the default agent."""
    if not message.strip():
        raise InvalidInput("The message is empty. Say what you want done.")
    if len(message) > MAX_MESSAGE:
        raise InvalidInput(f"The message is past the limit of {MAX_MESSAGE:,} characters. Cut it.")
    base_payload = {"message": message, "prompt": message}
    planner = settings.planner
    for rule in (*planner.rules, *_BUILT_IN_RULES):
        if (groups := _match(rule, message[:_MOST_MATCHED])) is not None:
            if rule.workflow:
                return WorkflowChoice(rule.workflow, rule.payload | groups, message)
            return rule.agent, rule.action, base_payload | rule.payload | groups
    is_router = settings.agents[planner.default_agent].command == BUILT_IN["llm_router_agent"]
    if is_router and not settings.llm.providers:
        raise PlanningFailed(
            "No rule matches the message, and no language model is set to take it. Add "
            "[llm.NAME] or [[planner.rules]] to the settings: `orch config init` writes examples."
        )
    return planner.default_agent, planner.default_action, base_payload


def _match(rule: Route, message: str) -> dict[str, str] | None:
    """Return the regex's named groups if the rule matches, or None if it does not."""
    if rule.regex and (found := patterns.search(rule.regex, message, re.IGNORECASE)):
        return {name: text.strip() for name, text in found.groupdict().items() if text is not None}
    phrases = (r"\s+".join(map(re.escape, phrase.split())) for phrase in rule.words)
    has_phrase = any(re.search(rf"(?<!\w){one}(?!\w)", message, re.IGNORECASE) for one in phrases)
    return {} if has_phrase else None
