"""How often to try, and how long to wait in between."""

from dataclasses import dataclass

from tenacity import (
    RetryCallState,
    Retrying,
    stop_after_attempt,
    wait_exponential,
    wait_random_exponential,
)


@dataclass(frozen=True)
class RetryPolicy:
    """Waits are stored rather than slept, so tenacity's strategies are asked, not run."""

    max_attempts: int
    initial_backoff_ms: int
    max_backoff_ms: int
    jitter: bool = False

    def is_spent(self, failures: int) -> bool:
        return stop_after_attempt(self.max_attempts)(_after(failures))

    def delay(self, failures: int) -> float:
        """Seconds to wait after this many failures: doubling and capped, or jitter up to that."""
        if not self.initial_backoff_ms:
            return 0
        strategy = wait_random_exponential if self.jitter else wait_exponential
        wait = strategy(self.initial_backoff_ms / 1000, max=self.max_backoff_ms / 1000)
        return wait(_after(failures))


def _after(failures: int) -> RetryCallState:
    state = RetryCallState(Retrying(), None, (), {})
    state.attempt_number = failures
    return state
