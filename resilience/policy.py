"""The policy: whether work may start, what its outcome means, and what follows a failure.

Every method is pure. It is told the time and the stored state, and returns a decision.
"""

from msgspec import Struct

from protocol.agents import ErrorClass
from protocol.messages import Outcome
from protocol.units import format_duration
from resilience.admission import Admission, Go, Load, Probe, Refuse, Wait
from resilience.breaker import Breaker, BreakerPolicy, Circuit
from resilience.classes import ClassifiedError, classify_outcome
from resilience.pacing import pace
from resilience.retry import Attempts, GiveUp, Retry, RetryRule


class Policy(Struct, frozen=True, kw_only=True):
    """The retries, circuit breaker and limits that apply to calls to something that can fail."""

    name: str = ""  # The name of its circuit.
    retries: tuple[RetryRule, ...] = ()  # They are tried in order.
    breaker: BreakerPolicy | None = None
    max_concurrency: int | None = None
    rate_per_minute: float | None = None
    # The rest is for `call`. A job's timeout is enforced by its worker.
    timeout_secs: float | None = None  # For each attempt.
    patience_secs: float | None = None  # No retry is made after this long in all.
    failures: tuple[type[Exception], ...] = ()  # Any other exception passes straight through.

    def admit(self, circuit: Circuit, load: Load, now: float) -> Admission:
        """Decide whether one more call may start now."""
        if reason := self._why_open(circuit, load, now):
            return Wait(circuit.open_until, reason) if load.can_wait else Refuse(reason)
        if self.max_concurrency and load.running >= self.max_concurrency:
            return Wait(None, f"{self.name} is at its max_concurrency of {self.max_concurrency}")
        next_start_at = None
        if rate := self.rate_per_minute:
            next_start_at = pace(load.next_start_at, rate, now)
            if next_start_at is None:
                reason = f"{self.name} is at its rate_per_minute of {rate:g}"
                return Wait(load.next_start_at, reason)
        return Probe(next_start_at) if circuit.is_probe(now) else Go(next_start_at)

    def classify(self, outcome: Outcome | BaseException) -> ClassifiedError | None:
        """Return the error that an attempt ended in, or None if it was not a failure."""
        if isinstance(outcome, Outcome):
            return classify_outcome(outcome)
        if isinstance(outcome, TimeoutError):
            return ClassifiedError(ErrorClass.TIMEOUT)
        return ClassifiedError(ErrorClass.IO) if isinstance(outcome, self.failures) else None

    def decide(self, error: ClassifiedError, attempts: Attempts, now: float) -> Retry | GiveUp:
        """Decide what follows a failed attempt. `attempts` counts the failures before it."""
        spent = []
        for rule in self.retries:
            if rule.matches(error):
                if (delay := rule.delay_after(error, attempts)) is not None:
                    return Retry(now + delay, delay, rule)
                spent.append(rule.budget)
                if rule.is_last_resort:
                    break
        return GiveUp(tuple(spent))

    def record(
        self,
        circuit: Circuit,
        error: ClassifiedError | None,
        now: float,
        *,
        began: float = 0,
        is_retried: bool = False,
    ) -> Circuit:
        """Return the circuit as it stands after a call that began and ended at these times."""
        settings = self.breaker
        if settings is None or (error and error.error_class in settings.ignored):
            return circuit
        is_usage_limit = bool(error and error.is_usage_limit)
        cooldown = settings.cooldown(circuit, grows=is_usage_limit)
        breaker = Breaker(self.name, circuit, settings.threshold, cooldown, now)
        if error is None:
            return breaker.succeeded()
        if is_usage_limit:
            return breaker.tripped()
        if settings.counts_retried_attempts or not is_retried:
            return breaker.failed()
        return breaker.reopened() if circuit.is_probe(began) else circuit

    def _why_open(self, circuit: Circuit, load: Load, now: float) -> str | None:
        if circuit.is_open(now):
            left = format_duration((circuit.open_until or 0) - now)
            after = f"after {circuit.consecutive_failures} failures"
            return f"the circuit {self.name} is open {after}; a probe goes in {left}"
        if load.is_probing:
            return f"the circuit {self.name} is open, and waits to see how its probe ends"
        return None
