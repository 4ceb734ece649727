"""Regular expressions that users write. None of them can run away with time or memory."""

import re
import time
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

SECONDS = 1.0  # For one search.
_SECONDS_FOR_EACH = 50e-6  # On top of that, for each of many texts.
_TOO_SLOW = f"took more than the limit of {SECONDS:g} s. Avoid repeats in repeats, as in (a+)+."
_MOST_STEPS = 100_000  # The engine writes out each counted repeat when it compiles.
_TOKEN = re.compile(r"\\.|\[\^?\]?(?:\\.|[^\]\\])*+\]|\{(?P<times>\d+)(?:,\d*)?\}|.", re.DOTALL)
_NO_REPEATS = re.compile(r"(?:\\\W|[\w ^$.:/,=-])*+(?:(?:\\d|\.)[*+])?[\w$-]*")


class Runaway(ValueError):
    """The message has the remedy."""


def checked(pattern: str) -> str:
    """Raises ValueError with the remedy."""
    try:
        re.compile(pattern)
    except (re.error, OverflowError, RecursionError) as error:
        raise ValueError(
            f"is not a regular expression: {error}. Escape special characters with \\."
        ) from None
    if "{" in pattern and _steps(pattern) > _MOST_STEPS:
        raise ValueError(f"repeats past the limit of {_MOST_STEPS:,} times. Lower its counts.")
    return pattern


def among(pattern: str, texts: Iterable[str]) -> list[str]:
    """The short texts that hold a match. Raises Runaway."""
    if _NO_REPEATS.fullmatch(pattern):  # Most are this plain, and need no clock.
        return list(filter(re.compile(pattern).search, texts))
    found, deadline = [], time.thread_time() + SECONDS
    for number, text in enumerate(texts):
        if _search(pattern, text, 0):
            found.append(text)
        if time.thread_time() > deadline + number * _SECONDS_FOR_EACH:
            raise Runaway(_TOO_SLOW)
    return found


def search(pattern: str, text: str, flags: int = 0) -> Any:
    """The match, or None. A search that runs out of time has found nothing."""
    try:
        return _search(pattern, text, flags)
    except Runaway as error:
        import logging

        logging.getLogger("orchestrator").warning("The regex %.200r %s", pattern, error)
        return None


def _search(pattern: str, text: str, flags: int) -> Any:
    try:
        return _compiled(pattern, flags).search(text, timeout=SECONDS)
    except TimeoutError:
        raise Runaway(_TOO_SLOW) from None


@lru_cache(maxsize=256)
def _compiled(pattern: str, flags: int) -> Any:
    import regex  # Unlike `re`, it can be given a time limit. It is slower to import.

    return regex.compile(pattern, flags)


def _steps(pattern: str) -> int:
    """The pattern's length with its counted repeats written out."""
    groups, last = [0], 0
    for token in _TOKEN.finditer(pattern):
        if token[0] == "(":
            groups.append(0)
        elif token["times"]:
            groups[-1] += last * (max(1, int(token["times"])) - 1)
        else:
            last = groups.pop() if token[0] == ")" and len(groups) > 1 else 1
            groups[-1] += last
    return sum(groups)
