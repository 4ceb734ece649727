"""The worker's part in an AI run: the driver's variables, its raw log and its report.

The names here are those of protocol/ai_runs.py, which a worker cannot import.
"""

from __future__ import annotations

import json
import os
import sys
from contextlib import suppress

from orchestrator.worker.spool import Spool

TYPE_CHECKING = False
if TYPE_CHECKING:
    from protocol.messages import Launch

_MAX_REPORT_BYTES = 4 << 20


def is_driven(launch: Launch) -> bool:
    """Return whether the launch's command is the driver of AI runs."""
    return "ORCH_AI_ORDER" in launch.variables


def has_tool(launch: Launch) -> bool:
    """Return whether the driver is to start a known tool, and not a profile's own command."""
    try:
        return bool(json.loads(launch.variables["ORCH_AI_ORDER"])["tool"])
    except (KeyError, TypeError, ValueError):
        return False


def raw_log(launch: Launch) -> str | None:
    """Return the path of the tool's own stream, if the launch keeps one."""
    return launch.stdout + ".raw" if launch.stdout and has_tool(launch) else None


def prepare(launch: Launch, spool: Spool, variables: dict[bytes, bytes]) -> None:
    """Add the driver's variables, and create the raw log so that a reader can follow it."""
    variables[b"ORCH_AI_PYTHON"] = os.fsencode(sys.executable)
    variables[b"ORCH_REPORT_FILE"] = os.fsencode(spool.report)
    variables.pop(b"ORCH_RAW_LOG", None)  # It may be that of a run that started this one.
    if path := raw_log(launch):
        os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666))
        variables[b"ORCH_RAW_LOG"] = os.fsencode(path)


def take_report(spool: Spool) -> str | None:
    """Return the report that a driver has left, if any, and remove its file."""
    with suppress(OSError), open(spool.report, "rb") as file:
        os.unlink(spool.report)
        return file.read(_MAX_REPORT_BYTES).decode(errors="replace")
    return None
