"""Describes the pool of a persistent agent or of Python functions, for workers to keep."""

import hashlib
from functools import lru_cache
from typing import Any

import msgspec
from msgspec import structs

from protocol.messages import Launch, Outcome, Pool
from protocol.status import Cause
from resilience.retry import RetryPolicy

_BACKOFF = RetryPolicy(max_attempts=0, initial_backoff_ms=100, max_backoff_ms=5_000)
# These differ from one attempt to the next, so they travel in the request.
PER_ATTEMPT = (
    *(
        f"{prefix}_{name}"
        for prefix in ("ORCH", "TORC")
        for name in ("WORKFLOW_ID", "RUN_ID", "JOB_ID", "JOB_NAME", "ATTEMPT_ID", "OUTPUT_DIR")
    ),
    *("ORCH_NUM_CPUS", "ORCH_MEMORY_BYTES"),
)


_OMITTED = frozenset(PER_ATTEMPT)
_NOT_ITS_FAULT = (Cause.CANCELED, Cause.INTERRUPTED, Cause.LOST, Cause.TIMEOUT)


def digest(value: Any) -> str:
    return hashlib.sha256(msgspec.json.encode(value)).hexdigest()[:20]


_environment_digest = lru_cache(maxsize=64)(digest)


class PoolKeeper:
    """Decides which launches share a process, and how long a new one waits after crashes."""

    def __init__(self) -> None:
        self._crashes = 0

    def note(self, outcome: Outcome) -> None:
        """Count a call that its process did not answer, or forget them after one that it did."""
        if outcome.reply and outcome.reply.has_crashed and outcome.cause not in _NOT_ITS_FAULT:
            self._crashes += 1
        elif outcome.cause is None:
            self._crashes = 0

    def place(self, launch: Launch, pool: Pool) -> Launch:
        """Return the launch in the pool, keyed by all that its process is started with."""
        shared = sorted(pair for pair in launch.variables.items() if pair[0] not in _OMITTED)
        start = launch.command, launch.folder, launch.umask, launch.process_limits, shared
        key = digest([pool.name, pool.version, _environment_digest(launch.environment), start])
        # One crash may be the request's doing, so the first restart is immediate.
        delay = _BACKOFF.delay(self._crashes - 1) if self._crashes > 1 else 0
        placed = structs.replace(pool, key=key, per_attempt=PER_ATTEMPT, start_delay=delay)
        return structs.replace(launch, pool=placed)


def attempt_variables(launch: Launch) -> dict[str, str]:
    """Return the launch's ORCH_ variables that a persistent process does not get when it starts."""
    return {k: v for k, v in launch.variables.items() if k in _OMITTED and k.startswith("ORCH_")}
