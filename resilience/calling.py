"""Runs a policy in a loop, for work that is not a job.

A job's backoff is stored, so that it survives a crash. Here the caller sleeps: tenacity runs the
loop, and pybreaker refuses the call while the circuit is open.
"""

import time
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from resilience.breaker import Circuit, refuse_if_open
from resilience.policy import Policy
from resilience.retry import Attempts, Retry

if TYPE_CHECKING:  # tenacity is slow to import, and most commands make no such call.
    from tenacity import RetryCallState

T = TypeVar("T")
OnRetry = Callable[[BaseException, int], None]


class CircuitStore(Protocol):
    """Where one circuit is kept. Several processes may share it."""

    async def read(self) -> Circuit: ...

    async def update(self, change: Callable[[Circuit], Circuit]) -> None:
        """Replace the circuit with what `change` makes of it, atomically."""


async def call(
    policy: Policy,
    function: Callable[[], Awaitable[T]],
    *,
    circuit: CircuitStore | None = None,
    on_retry: OnRetry | None = None,
) -> T:
    """Call the function under the policy's timeout, retries and breaker, and return its result.

    Once the retries are spent, the last exception is raised: TimeoutError for an attempt that ran
    out of time. That counts as one failure on the circuit. While the circuit is open, CircuitOpen
    is raised and the function is not called. `on_retry` gets each exception that is to be retried,
    with the attempt's number, and may raise to end the loop. Cancellation is not recorded.
    """
    import trio  # The blocking client has no other use for it.
    from tenacity import AsyncRetrying

    async def attempt() -> T:
        with trio.move_on_after(policy.timeout_secs or float("inf")):
            return await function()
        raise TimeoutError(f"no answer in {policy.timeout_secs:g} s")

    began = time.time()
    before = await circuit.read() if circuit else Circuit()
    refuse_if_open(policy.name, before)
    try:
        result: T = await AsyncRetrying(trio.sleep, **_Loop(policy, on_retry).options)(attempt)
    except Exception as exception:
        if circuit and (error := policy.classify(exception)):
            await circuit.update(lambda stored: policy.record(stored, error, time.time()))
        raise
    if circuit and before.has_recent_failures:
        await circuit.update(lambda stored: policy.record(stored, None, time.time(), began=began))
    return result


def call_blocking(policy: Policy, function: Callable[[], T]) -> T:
    """Call a blocking function under the policy's retries. It must have a timeout of its own."""
    from tenacity import Retrying

    return Retrying(**_Loop(policy, None).options)(function)


class _Loop:
    """Answers tenacity's questions with the policy's decisions."""

    def __init__(self, policy: Policy, on_retry: OnRetry | None) -> None:
        self._policy = policy
        self._on_retry = on_retry
        self._delay = 0.0
        self.options: dict[str, Any] = {"retry": self._should_retry, "wait": lambda _: self._delay}

    def _should_retry(self, state: "RetryCallState") -> bool:
        policy, exception = self._policy, state.outcome.exception() if state.outcome else None
        if not (exception and (error := policy.classify(exception))):
            return False
        patience = policy.patience_secs
        if patience is not None and (state.seconds_since_start or 0) >= patience:
            return False
        decision = policy.decide(error, Attempts(own=state.attempt_number - 1), time.time())
        if not isinstance(decision, Retry):
            return False
        if self._on_retry:
            self._on_retry(exception, state.attempt_number)
        self._delay = decision.delay
        return True
