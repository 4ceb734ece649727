"""A circuit breaker over a stored record.

pybreaker counts and trips. It cannot await a call and it reads the wall clock, so outcomes are
reported to it afterwards, and the cooldown and the single probe are decided here.
"""

from contextlib import suppress
from datetime import datetime

import pybreaker
from msgspec import Struct, structs

from protocol.agents import Health


class Circuit(Struct, frozen=True):
    consecutive_failures: int = 0
    last_failure_at: float | None = None
    last_success_at: float | None = None
    open_until: float | None = None

    @property
    def health(self) -> Health:
        if self.open_until is not None:
            return Health.UNHEALTHY
        return Health.DEGRADED if self.consecutive_failures else Health.HEALTHY

    def is_open(self, now: float) -> bool:
        return self.open_until is not None and now < self.open_until

    def is_probe(self, began: float) -> bool:
        """Whether a call that began then is the one that tests the circuit."""
        return self.open_until is not None and began >= self.open_until


class Breaker:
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
        """Count a failure, and open whatever the count."""
        self._storage.increment_counter()
        return self.reopened()

    def reopened(self) -> Circuit:
        """Start a new cooldown without counting a failure."""
        self._breaker.open()
        return structs.replace(self._storage.circuit, last_failure_at=self._now)


class _Failure(Exception):
    pass


class _Storage(pybreaker.CircuitBreakerStorage):
    """An open circuit reads as half-open: a call that reports has already been let through."""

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
        self.circuit = structs.replace(self.circuit, open_until=until)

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
        """The end of the cooldown is stored in its place."""
