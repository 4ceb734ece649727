"""What tasks and agents share when they call a user's function."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Coroutine, Mapping, Sequence
from typing import Any

_last_variables: set[str] = set()


def set_variables(variables: Mapping[str, str]) -> None:
    """Put an attempt's variables in the environment, in place of those of the last attempt."""
    for name in _last_variables - variables.keys():
        os.environ.pop(name, None)
    _last_variables.clear()
    _last_variables.update(variables)
    for name, value in variables.items():
        if os.environ.get(name) != value:
            os.environ[name] = value


def invoke(function: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """Call the function. One that is `async` runs to its end on an event loop of its own."""
    value = function(*args, **kwargs)
    if isinstance(value, Coroutine):
        import asyncio

        return asyncio.run(value)
    return value


def log_failure(error: BaseException) -> str:
    """Print the traceback from the user's first frame on, and return the error in one line."""
    import traceback

    frames = error.__traceback__
    while frames and frames.tb_next and frames.tb_frame.f_globals.get("__package__") == __package__:
        frames = frames.tb_next
    traceback.print_exception(type(error), error, frames, file=sys.stderr)
    line = " ".join(f"{type(error).__name__}: {error}".split()).rstrip(":")[:1_000]
    return line.encode(errors="backslashreplace").decode()
