"""A circuit breaker over a stored record.

pybreaker counts, trips and refuses. It cannot await a call and it reads the wall clock, so outcomes
are reported to it afterwards, and the record holds the end of the cooldown.
"""

from contextlib import suppress
from datetime import UTC, datetime

import pybreaker
from msgspec import Struct, structs

from protocol.agents import ErrorClass, Health
from resilience.retry import RetryPolicy
from resilience.window import Window

_LONGEST_COOLDOWN_MS = 3_600_000
_LONGEST_STATED_WAIT = 8 * 86_400  # A weekly limit fits, and a garbled time does little harm.
UNTIL_RESET = datetime(9999, 1, 1, tzinfo=UTC).timestamp()  # The end of a pause that has none.


class CircuitOpen(Exception):
    """A call was refused, because what it calls has been failing."""


class Circuit(Struct, frozen=True):
    """The stored state of one breaker."""

    consecutive_failures: int = 0
    last_failure_at: float | None = None
    last_success_at: float | None = None
    open_until: float | None = None
    is_manual: bool = False  # A person opened it.

    @property
    def health(self) -> Health:
        if self.open_until is not None:
            return Health.UNHEALTHY
        return Health.DEGRADED if self.consecutive_failures else Health.HEALTHY

    @property
    def has_recent_failures(self) -> bool:
        return self.consecutive_failures > 0 or self.open_until is not None

    def is_open(self, now: float) -> bool:
        """Return whether the circuit is still in its cooldown."""
        return self.open_until is not None and now < self.open_until

    def is_paused(self, now: float) -> bool:
        """Return whether a person has opened the circuit, and their time has not run out."""
        return self.is_manual and self.is_open(now)

    def paused(self, until: float = UNTIL_RESET) -> "Circuit":
        """Return the circuit opened by hand. No outcome closes it before that time."""
        return structs.replace(self, open_until=until, is_manual=True)

    def is_probe(self, began: float) -> bool:
        """Return whether a call that began then is the one that tests the circuit."""
        return self.open_until is not None and began >= self.open_until


class BreakerPolicy(Struct, frozen=True):
    """When a circuit opens, and for how long."""

    threshold: int
    cooldown_ms: int
    ignored: tuple[ErrorClass, ...] = ()
    counts_retried_attempts: bool = False  # If not, a call counts once its retries are spent.
    failure_rate: float | None = None
    window: int = 20
    has_health_check: bool = False

    @property
    def is_strict(self) -> bool:
        """Return whether only a probe closes the circuit, and not a call that was in flight."""
        return self.has_health_check or self.failure_rate is not None

    def is_over_rate(self, recent: Window) -> bool:
        """Return whether a full window of calls has failed at the rate that opens the circuit."""
        return (
            self.failure_rate is not None
            and recent.since_closed >= self.window
            and (recent.failure_rate or 0) >= self.failure_rate
        )

    def cooldown(self, circuit: Circuit, grows: bool) -> float:
        """Return the next cooldown in seconds. One that grows doubles with each failure."""
        if not grows:
            return self.cooldown_ms / 1000
        growth = RetryPolicy(0, self.cooldown_ms, max(self.cooldown_ms, _LONGEST_COOLDOWN_MS))
        return growth.delay(1 + circuit.consecutive_failures)


def believed_reset(stated: float | None, now: float) -> float | None:
    """Return the stated end of a usage limit, within a bound, or None if it has passed."""
    return min(stated, now + _LONGEST_STATED_WAIT) if stated and stated > now else None


def refuse_if_open(name: str, circuit: Circuit) -> None:
    """Raise CircuitOpen if the circuit's cooldown has not ended, by the wall clock."""
    if circuit.open_until is None:
        return
    storage = pybreaker.CircuitMemoryStorage(pybreaker.STATE_OPEN)
    storage.opened_at = datetime.fromtimestamp(circuit.open_until, UTC)
    try:
        pybreaker.CircuitBreaker(reset_timeout=0, state_storage=storage).call(lambda: None)
    except pybreaker.CircuitBreakerError:
        raise CircuitOpen(f"the circuit {name} is open") from None


class Breaker:
    """Applies one outcome to a circuit. Each method returns the circuit as it then stands."""

    def __init__(self, name: str, circuit: Circuit, threshold: int, cooldown: float, now: float):
        self._storage = _Storage(circuit, now + cooldown)
        self._breaker = pybreaker.CircuitBreaker(threshold, state_storage=self._storage, name=name)
        self._now = now

    def succeeded(self) -> Circuit:
        self._breaker.call(lambda: None)
        return structs.replace(
            self._storage.circuit, last_success_at=self._now, last_failure_at=None
        )

    def failed(self) -> Circuit:
        with suppress(pybreaker.CircuitBreakerError, _Failure), self._breaker.calling():
            raise _Failure
        return structs.replace(self._storage.circuit, last_failure_at=self._now)

    def tripped(self) -> Circuit:
        """Count a failure, and open the circuit even if the threshold has not been reached."""
        self._storage.increment_counter()
        return self.reopened()

    def reopened(self) -> Circuit:
        """Start a new cooldown without counting a failure."""
        self._breaker.open()
        return structs.replace(self._storage.circuit, last_failure_at=self._now)


class _Failure(Exception):
    pass


class _Storage(pybreaker.CircuitBreakerStorage):
    """Presents a Circuit to pybreaker as its storage.

    An open circuit reads as half-open, because a call that reports has already been let through.
    """

    def __init__(self, circuit: Circuit, next_open_until: float) -> None:
        super().__init__("agent_health")
        self.circuit = circuit
        self._next_open_until = next_open_until

    @property
    def state(self) -> str:
        is_closed = self.circuit.open_until is None
        return pybreaker.STATE_CLOSED if is_closed else pybreaker.STATE_HALF_OPEN

    @state.setter
    def state(self, state: str) -> None:
        until = self._next_open_until if state == pybreaker.STATE_OPEN else None
        self.circuit = structs.replace(self.circuit, open_until=until, is_manual=False)

    @property
    def counter(self) -> int:
        return self.circuit.consecutive_failures

    def increment_counter(self) -> None:
        self.circuit = structs.replace(self.circuit, consecutive_failures=self.counter + 1)

    def reset_counter(self) -> None:
        self.circuit = structs.replace(self.circuit, consecutive_failures=0)

    @property
    def success_counter(self) -> int:
        return 1  # One success closes it.

    @property
    def opened_at(self) -> datetime | None:
        return None

    @opened_at.setter
    def opened_at(self, _: datetime) -> None:
        """Ignore the time, because the end of the cooldown is stored instead."""
