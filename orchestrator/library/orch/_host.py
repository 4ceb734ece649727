"""Runs the functions of Python jobs, one call for each line of a pipe, until that is closed."""

from __future__ import annotations

import functools
import json
import os
import select
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from orch import _script, _values
from orch._calling import invoke, log_failure, set_variables
from orch._jobs import Job
from orch._program import Program
from orch._tasks import Task, gather

_LARGEST_JSON = 8 << 20  # A larger value is pickled.
_IDLE_SECS = 0.2  # After this long without a request, check for edited code before the next.


def serve() -> None:
    """Answer requests on the two pipes that the worker names."""
    reader, writer = map(int, os.environ.pop("ORCH_PYTHON_PIPES").split())
    for descriptor in (reader, writer):
        os.set_inheritable(descriptor, False)
    began, folder, pid = time.time(), os.getcwd(), os.getpid()
    _script.adopt_search_path()
    with open(reader, "rb") as requests, open(writer, "wb") as replies:
        while line := requests.readline():
            reply = _answer(json.loads(line))
            if os.getpid() != pid:  # The function forked, and its child has returned too.
                os._exit(0)
            for stream in (sys.stdout, sys.stderr):
                with suppress(Exception):
                    stream.flush()
            replies.write(json.dumps(reply).encode() + b"\n")
            replies.flush()
            os.chdir(folder)
            if not select.select([reader], [], [], _IDLE_SECS)[0]:
                select.select([reader], [], [])
                if _has_stale_code(began):
                    return  # The request is left unread, so the worker starts a new process for it.


def _answer(request: dict[str, Any]) -> dict[str, Any]:
    reply = {"request_id": request["request_id"], "status": "success", "code": 0}
    set_variables(request["variables"])
    try:
        function = _function(request["function"])
        args, kwargs = _values.decode(request["args"]), _values.decode(request["kwargs"])
        return {**reply, **_stored(invoke(function, args, kwargs))}
    except BaseException as error:
        return {**reply, "status": "error", "code": 1, "error": log_failure(error)}


@functools.cache
def _function(path: str) -> Callable[..., Any]:
    module, _, name = path.rpartition(":")
    found: Any = functools.reduce(getattr, name.split("."), _script.imported(module))
    function: Callable[..., Any] = found.fn if isinstance(found, Task) else found
    return function


def _stored(value: object) -> dict[str, str]:
    """Return the reply's fields for a value. One that holds jobs is continued with those."""
    output, encoded = os.environ["ORCH_OUTPUT_DIR"], _values.Encoded(value)
    if encoded.placeholders:
        answer = value if isinstance(value, Job) else gather(value)
        program = Program([answer], suffix=f"@{os.environ['ORCH_JOB_ID']}")
        with open(os.environ["ORCH_SPAWN_FILE"], "a") as file:
            file.write(f'{{"program":{program.as_json(output, answer)}}}\n')
        return {}
    _values.write(encoded.pickled, output)
    text = json.dumps(encoded.tree, default=lambda one: one.place, separators=(",", ":"))
    if len(text) > _LARGEST_JSON:
        _values.write([whole := _values.Pickled(value)], output)
        text = json.dumps(whole.place)
    return {"value": text}


def _has_stale_code(since: float) -> bool:
    """Return whether a module of the user's has been edited since this process began."""
    installed = tuple(os.path.join(prefix, "lib") for prefix in (sys.prefix, sys.base_prefix))
    for module in list(sys.modules.values()):
        path = getattr(module, "__dict__", {}).get("__file__")
        with suppress(OSError):
            if (
                isinstance(path, str)
                and not path.startswith(installed)
                and os.path.getmtime(path) > since
            ):
                return True
    return False
