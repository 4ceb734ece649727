"""What the planner tells the driver of an AI run, and what the driver reports back.

The driver is the command of a prompt job. It starts the tool, reads its output, runs the check and
keeps the worktree, so all of that is under the job's limits and works on a runner too.
"""

from enum import StrEnum
from typing import Literal

from msgspec import Struct

ORDER_VARIABLE = "ORCH_AI_ORDER"  # It holds an Order, as JSON.
REPORT_VARIABLE = "ORCH_REPORT_FILE"  # The driver keeps a Report there, and the worker collects it.
RAW_SUFFIX = ".raw"  # After the path of an attempt's stdout log, it names the tool's own stream.

Tool = Literal["claude", "codex", "gemini", "aider"]
Access = Literal["read", "edit"]


class Order(Struct, frozen=True, omit_defaults=True):
    """How to run one attempt. The prompt is in $PROMPT_FILE, and the workspace is its folder."""

    # This folder is the run's own, and lasts across its attempts. It holds the session's id.
    state_folder: str
    name: str  # Unique to the run, and fit to be part of a branch's name.
    tool: Tool | None = None  # If it is None, `command` is run by bash instead.
    command: str | None = None
    access: Access = "read"
    model: str | None = None
    fail_on_output: str | None = None
    check: str | None = None
    max_rounds: int = 3
    worktree: bool = False


class Ending(StrEnum):
    """How an attempt of an AI run ended."""

    SUCCESS = "success"
    USAGE_LIMIT = "usage_limit"
    PASSING_ERROR = "passing_error"  # Another attempt may well succeed.
    NEEDS_A_PERSON = "needs_a_person"  # No attempt will, as with a wrong key.
    CHECK_FAILED = "check_failed"  # In every round.


class Tokens(Struct, frozen=True):
    input: int = 0
    output: int = 0


class CheckResult(Struct, frozen=True):
    """The last run of a check."""

    command: str
    passed: bool
    rounds: int
    output: str  # The end of what it printed.


class Report(Struct, frozen=True, omit_defaults=True):
    """What one attempt has done so far. The driver replaces the file whenever that changes."""

    ending: Ending | None = None  # It is None if the driver was stopped.
    message: str | None = None  # The tool's own words for an error or a limit.
    resets_at: float | None = None  # When the tool said that its usage limit ends.
    session_id: str | None = None
    tokens: Tokens | None = None  # These two count this attempt alone.
    cost_usd: float | None = None
    denied: tuple[str, ...] = ()
    check: CheckResult | None = None
    branch: str | None = None  # It is None if the worktree was removed for having no changes.
    base_commit: str | None = None
    worktree: str | None = None
    notes: tuple[str, ...] = ()  # Such as that the session was gone, and it began afresh.
