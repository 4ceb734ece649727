"""Retry rules: which failures are retried, how often, and after how long a wait."""

import re
from enum import Enum
from typing import TYPE_CHECKING

from msgspec import Struct

from protocol import patterns
from protocol.agents import ErrorClass
from protocol.status import Cause
from resilience.classes import ClassifiedError

if TYPE_CHECKING:  # tenacity is slow to import, and is needed only once something has failed.
    from tenacity import RetryCallState

FOREVER = 2**63  # As a number of attempts.


class RetryPolicy(Struct, frozen=True):
    """A number of attempts with exponential backoff. tenacity's strategies do the arithmetic."""

    max_attempts: int
    initial_backoff_ms: int
    max_backoff_ms: int
    jitter: bool = False

    def is_spent(self, failures: int) -> bool:
        """Return whether this many failures leave no further attempt."""
        from tenacity import stop_after_attempt

        return stop_after_attempt(self.max_attempts)(_after(failures))

    def delay(self, failures: int) -> float:
        """Return the seconds to wait after this many failures. Jitter shortens it at random."""
        from tenacity import wait_exponential, wait_random_exponential

        if not self.initial_backoff_ms:
            return 0
        strategy = wait_random_exponential if self.jitter else wait_exponential
        wait = strategy(self.initial_backoff_ms / 1000, max=self.max_backoff_ms / 1000)
        return wait(_after(failures))


class Budget(Enum):
    """What a retry is charged to. The values are the fields of Attempts."""

    OWN = "own"  # The job's `retry`, its agent's or its profile's.
    HANDLER = "handler"
    LOST = "lost"
    USAGE_LIMIT = "usage_limit"


class Attempts(Struct, frozen=True):
    """How many earlier failures have been charged to each budget."""

    own: int = 0
    handler: int = 0
    lost: int = 0
    usage_limit: int = 0


class RetryRule(Struct, frozen=True):
    """Retries the failures that meet all of its conditions. An empty condition always holds."""

    backoff: RetryPolicy
    budget: Budget = Budget.OWN
    counted: tuple[Budget, ...] = ()  # The budgets that share its attempts, if several do.
    error_classes: tuple[ErrorClass, ...] = ()
    causes: tuple[str, ...] = ()
    exit_codes: tuple[int, ...] = ()
    stderr_patterns: tuple[str, ...] = ()  # One of them must match.
    usage_limit: bool | None = None
    takes_lost: bool = False  # Whether it applies to a lost attempt, which may have taken effect.
    max_retry_after_ms: int = 0  # The longest wait that the service itself may ask for.
    is_last_resort: bool = False  # Once it has matched, no later rule is tried.
    position: int | None = None  # Its place among the rules of its failure handler.

    def matches(self, error: ClassifiedError) -> bool:
        """Return whether the error meets all of the rule's conditions."""
        found = (patterns.search(p, error.stderr_tail, re.MULTILINE) for p in self.stderr_patterns)
        return (
            (self.takes_lost or error.cause is not Cause.LOST)
            and self.usage_limit in (None, error.is_usage_limit)
            and (not self.error_classes or error.error_class in self.error_classes)
            and (not self.causes or error.cause in self.causes)
            and (not self.exit_codes or error.exit_code in self.exit_codes)
            and (not self.stderr_patterns or any(found))
        )

    def delay_after(self, error: ClassifiedError, attempts: Attempts) -> float | None:
        """Return the seconds to wait before the retry, or None if the rule has none left."""
        failures = 1 + sum(getattr(attempts, one.value) for one in self.counted or (self.budget,))
        if self.backoff.is_spent(failures):
            return None
        asked = min(error.retry_after_ms or 0, self.max_retry_after_ms) / 1000
        return max(self.backoff.delay(failures), asked)


class Retry(Struct, frozen=True):
    """The decision to make another attempt."""

    not_before: float
    delay: float
    rule: RetryRule


class FallBack(Struct, frozen=True):
    """The decision to send the same request somewhere else."""

    to: str


class GiveUp(Struct, frozen=True):
    """The decision to make no further attempt."""

    spent: tuple[Budget, ...]  # The budgets of the rules that matched. Empty if none did.


def _after(failures: int) -> "RetryCallState":
    from tenacity import RetryCallState, Retrying

    state = RetryCallState(Retrying(), None, (), {})
    state.attempt_number = failures
    return state
