"""Explains why an allocation ended, from Slurm's state and the end of its log."""

import os
import re
from pathlib import Path

from protocol import lazy

_TAIL_BYTES = 8_192
_OUT_OF_MEMORY = lazy.regex(r"^srun: error: .*: Out Of Memory", re.MULTILINE)
_FROM_SLURM = lazy.regex(r"(srun|slurmstepd)\b")


def log_tail(path: Path) -> str:
    """Return the end of an allocation's log, or nothing if it cannot be read."""
    try:
        with path.open("rb") as log:
            log.seek(max(0, log.seek(0, os.SEEK_END) - _TAIL_BYTES))
            return log.read().decode(errors="replace")
    except OSError:
        return ""


def is_out_of_memory(tail: str) -> bool:
    """Return whether Slurm killed the runners for lack of memory. Their job then just fails."""
    return bool(_OUT_OF_MEMORY.search(tail))


def last_words(tail: str) -> str:
    """Return the log's last line. One from the runner says more than one from Slurm."""
    lines = [line.strip() for line in tail.splitlines() if line.strip()]
    own = [line for line in lines if not _FROM_SLURM.match(line)] or lines or [""]
    return "".join(filter(str.isprintable, own[-1]))[:500]
