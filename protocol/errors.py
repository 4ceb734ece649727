"""Errors that are meant for users. Each message names the place, the cause and the remedy."""

import json
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import Any

from protocol.views import Problem


class OrchError(Exception):
    """An error that the CLI, HTTP and MCP interfaces report as a message, without a traceback."""

    code = "internal"
    details: dict[str, Any] | None = None

    def as_problem(self) -> Problem:
        return Problem(self.code, str(self), self.details)


class InvalidInput(OrchError):
    """The request is wrong, in one or more ways."""

    code = "validation_failed"

    def __init__(self, *problems: str) -> None:
        super().__init__("\n".join(problems))
        self.problems = problems
        self.details = {"problems": problems}


class PlanningFailed(OrchError):
    """No agent can be chosen for a message."""

    code = "planning_failed"


class WorkFailed(OrchError):
    """Something that orch ran for the caller did not succeed."""

    code = "execution_failed"


class NotFound(OrchError):
    """The request names something that does not exist."""

    code = "not_found"


class Conflict(OrchError):
    """The request is not allowed in the current state of the thing that it names."""

    code = "conflict"


class UnmetDependencies(Conflict):
    """A job is not run again, because jobs that it depends on have not succeeded."""

    def __init__(self, message: str, job_ids: Sequence[int]) -> None:
        super().__init__(message)
        self.details = {"unmet_dependencies": job_ids}


class StoreUnavailable(OrchError):
    """The database cannot be used now: the disk is full, say. A later try may work."""

    code = "store_unavailable"


def shortened(text: str, most: int) -> str:
    """Cut the text to `most` characters, ending in "..." if it was longer."""
    return text if len(text) <= most else text[: most - 3] + "..."


def on_one_line(message: str) -> str:
    """Join the lines of an error message, and cut it if it is long."""
    return shortened(" ".join(message.splitlines()), 600)


def quoted(text: str) -> str:
    """Show a user's text inside a message: on one line, and cut if it is long."""
    return json.dumps(shortened(text, 120), ensure_ascii=False)


def some(names: Sequence[str], most: int = 5) -> str:
    """List the first few names and count the rest."""
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def closest(
    word: str,
    known: Iterable[str],
    fold: Callable[[str], str] = str.lower,
    least_likeness: float = 0.6,
) -> str | None:
    """Return the known word that is most like this one once both are folded, if any is close."""
    from difflib import get_close_matches

    folded = {fold(one): one for one in islice(known, 2_000)}
    close = get_close_matches(fold(word[:200]), folded, n=1, cutoff=least_likeness)
    return folded[close[0]] if close else None


def suggest(word: str, known: Iterable[str], otherwise: str = "") -> str:
    """Return a sentence that offers the closest known word, with a space before it."""
    if close := closest(word, known):
        return f" Did you mean {quoted(close)}?"
    return f" {otherwise}" if otherwise else ""
