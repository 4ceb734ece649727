"""Runs the regular expressions that users write, with limits on time and memory."""

import re
import time
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from protocol import lazy

SECONDS = 1.0  # For one search.
_SECONDS_FOR_EACH = 50e-6  # On top of that, for each of many texts.
_TOO_SLOW = f"took more than the limit of {SECONDS:g} s. Avoid repeats in repeats, as in (a+)+."
_MOST_STEPS = 100_000  # The engine writes out each counted repeat when it compiles.
_TOKEN = lazy.regex(r"\\.|\[\^?\]?(?:\\.|[^\]\\])*+\]|\{(?P<times>\d+)(?:,\d*)?\}|.", re.DOTALL)
_NO_REPEATS = lazy.regex(r"(?:\\\W|[\w ^$.:/,=-])*+(?:(?:\\d|\.)[*+])?[\w$-]*")


class Runaway(ValueError):
    """A search ran past its time limit. The message says how to fix the pattern."""


def checked(pattern: str) -> str:
    """Return the pattern if it is valid and small enough. Raises ValueError with the fix."""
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
    """Return the texts that match, which should all be short. Raises Runaway if it is too slow."""
    if _NO_REPEATS.fullmatch(pattern):  # Most patterns are simple and need no time limit.
        return list(filter(re.compile(pattern).search, texts))
    found, deadline = [], time.thread_time() + SECONDS
    for number, text in enumerate(texts):
        if _search(pattern, text, 0):
            found.append(text)
        if time.thread_time() > deadline + number * _SECONDS_FOR_EACH:
            raise Runaway(_TOO_SLOW)
    return found


def search(pattern: str, text: str, flags: int = 0) -> Any:
    """Return the first match, or None. A search that times out is logged and returns None."""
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
    """Return the pattern's length with its counted repeats written out."""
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
