"""Checks the jobs that a running job wants to add, and leaves them for its worker."""

import fcntl
import os
from collections.abc import Mapping
from typing import Any

import msgspec

from orchestrator.operations.workflows.checking import read_workflow
from orchestrator.spec import additions
from orchestrator.spec.graph import Graph
from protocol.errors import InvalidInput


def request_jobs(path: str, inputs: Mapping[str, Any]) -> Graph:
    """Load a file of jobs, to be added if the current attempt succeeds. Raises InvalidInput."""
    if not (target := os.environ.get(additions.FILE_VARIABLE)):
        raise InvalidInput(
            f"`orch spawn` works only inside a job, where {additions.FILE_VARIABLE} is set. "
            "Call it from a job's command, or start the file with `orch run`."
        )
    graph = read_workflow(path, inputs, inherited=_inherited())
    if graph.jobs:
        try:
            _append(target, additions.encode(graph))
        except OSError as error:
            raise InvalidInput(
                f"Cannot write the jobs to {target}: {error.strerror}. "
                "Check that the job is still running, and that the disk has room."
            ) from None
    return graph


def _inherited() -> dict[str, Any]:
    try:
        return msgspec.json.decode(os.environ.get("ORCH_INPUTS") or "{}", type=dict[str, Any])
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise InvalidInput(
            "ORCH_INPUTS is not a JSON object. Leave it as orch set it, and use --input."
        ) from None


def _append(target: str, line: bytes) -> None:
    """Add the whole line or none of it, even if the job spawns from several processes."""
    descriptor = os.open(target, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
    with open(descriptor, "ab", buffering=0) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        size = file.seek(0, os.SEEK_END)
        if size + len(line) > additions.MAX_BYTES:
            raise InvalidInput(
                f"These jobs bring what one attempt spawns past the limit of "
                f"{additions.MAX_BYTES >> 20} MiB. Use for_each, or spawn them from several jobs."
            )
        try:
            rest = memoryview(line)
            while rest:
                rest = rest[file.write(rest) :]
        except BaseException:
            file.truncate(size)
            raise
