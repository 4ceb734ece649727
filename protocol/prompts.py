"""Prompts, and the profiles that say how an AI tool is started with one."""

from datetime import datetime
from typing import Annotated, get_args

from msgspec import Meta, Struct

from protocol.ai_runs import Access, Tool
from protocol.errors import InvalidInput

MAX_PROMPT_BYTES = 4 << 20
MAX_VARIABLE_BYTES = 130_000  # Linux takes 128 KiB for a variable, its name included.

Text = Annotated[str, Meta(max_length=MAX_PROMPT_BYTES)]
Line = Annotated[str, Meta(min_length=1, max_length=4_000)]
Seconds = Annotated[float, Meta(gt=0, lt=2**31)]
Count = Annotated[int, Meta(ge=1, lt=2**31)]


class Named(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The base of records that are stored by name, as JSON, so fields are only ever added."""

    name: Line


class Prompt(Named, frozen=True, kw_only=True):
    """A named prompt for an AI tool."""

    text: Text


class ToolProfile(Named, frozen=True, kw_only=True):
    """How to start an AI tool with a prompt, and how its runs are limited and retried."""

    command: Text = ""
    preset: Line | None = None  # Supplies `tool` or, beside a command, `retry_on_output`.
    pty: bool = False
    timeout_secs: Seconds | None = None
    idle_timeout_secs: Seconds | None = None
    env: dict[str, str] = {}
    max_attempts: Count | None = None
    initial_backoff_ms: Annotated[int, Meta(ge=0, lt=2**31)] = 1_000
    retry_on_output: Line | None = None
    max_concurrency: Count = 4
    cooldown_secs: Seconds = 10
    failure_rate: Annotated[float, Meta(gt=0, le=1)] | None = None
    window: Annotated[int, Meta(ge=1, le=1_000)] = 20
    health_check: Line | None = None  # A shell command.
    tool: Tool | None = None  # It follows from `preset`. If it is set, `command` only names it.
    access: Access = "read"
    model: Line | None = None
    fallback: Line | None = None  # The profile that takes its runs while its circuit is open.
    daily_budget_usd: Annotated[float, Meta(gt=0, lt=2**31)] | None = None
    daily_budget_tokens: Annotated[int, Meta(ge=1, lt=2**53)] | None = None
    fail_on_output: Line | None = None


class PromptView(Prompt, frozen=True, kw_only=True):
    """A stored prompt, with its id and timestamps."""

    id: int
    created_at: datetime
    updated_at: datetime


class ProfileView(ToolProfile, frozen=True, kw_only=True):
    """A stored AI tool profile, with its id and timestamps."""

    id: int
    created_at: datetime
    updated_at: datetime


def checked_size(prompt: str) -> int:
    """Return the prompt's size in bytes. Raises InvalidInput if it is over the limit."""
    if (size := len(prompt.encode(errors="replace"))) > MAX_PROMPT_BYTES:
        raise InvalidInput(f"The prompt is past the limit of {MAX_PROMPT_BYTES >> 20} MiB. Cut it.")
    return size


def _preset(name: str, command: str, usage_limit: str) -> tuple[str, ToolProfile]:
    return name, ToolProfile(name=name, preset=name, command=command, retry_on_output=usage_limit)


_NEAR_THE_END = r"[\s\S]{0,500}\Z"

PRESETS: dict[str, ToolProfile] = {
    tool: ToolProfile(name=tool, preset=tool, tool=tool, command=tool) for tool in get_args(Tool)
}

# The presets as shell commands, which is how earlier releases stored them. A profile that has a
# preset and a command of its own still takes its pattern from here.
# Each pattern must match at the start of one of the last lines, so that an answer that merely
# discusses usage limits is not mistaken for hitting one.
COMMAND_PRESETS = dict(
    [
        _preset(
            "claude",
            'claude -p < "$PROMPT_FILE"',
            r"^(You.ve hit your [\w ]*limit|Claude (AI )?usage limit reached)" + _NEAR_THE_END,
        ),
        _preset(
            "codex",
            'codex exec - < "$PROMPT_FILE"',
            r"^(\[[^]]*\] )?(ERROR: )?You.ve hit your usage limit" + _NEAR_THE_END,
        ),
        _preset(
            "gemini",
            'gemini --prompt="$PROMPT"',
            r"^(\W*API Error|Error when talking to Gemini).*([Qq]uota|RESOURCE_EXHAUSTED).*\s*\Z",
        ),
        _preset(
            "aider",
            # aider takes the end of its input for "yes", so its questions get a real "no".
            'yes n | head -n 1000 | aider --no-fancy-input --message-file "$PROMPT_FILE"',
            r"^The API provider has rate limited you.*\s*\Z",
        ),
    ]
)


class BudgetReached(Struct, frozen=True):
    """What a profile has spent on the day on which it reached a budget."""

    profile: str
    day: str
    cost_usd: float
    tokens: int
    daily_budget_usd: float | None
    daily_budget_tokens: int | None
