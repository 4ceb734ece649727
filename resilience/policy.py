"""The policy: whether work may start, what its outcome means, and what follows a failure.

Every method is pure. It is told the time and the stored state, and returns a decision.
"""

from collections.abc import Callable

from msgspec import Struct, structs

from protocol.agents import ErrorClass
from protocol.messages import Outcome
from protocol.units import format_duration
from resilience.admission import Admission, Go, Load, Probe, Refuse, Wait
from resilience.breaker import UNTIL_RESET, Breaker, BreakerPolicy, Circuit, believed_reset
from resilience.classes import ClassifiedError, classify_outcome, may_fall_back
from resilience.pacing import pace
from resilience.retry import Attempts, Budget, FallBack, GiveUp, Retry, RetryRule
from resilience.window import Sample, Window

_NO_CALLS = Window()


class Policy(Struct, frozen=True, kw_only=True):
    """The retries, circuit breaker and limits that apply to calls to something that can fail."""

    name: str = ""  # The name of its circuit.
    retries: tuple[RetryRule, ...] = ()  # They are tried in order.
    fallbacks: tuple[str, ...] = ()  # Where the request may go next, in order.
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

    def divert(self, is_open: Callable[[str], bool]) -> FallBack | None:
        """Decide where a call goes instead, if this circuit is open and a fallback's is not."""
        if not (self.fallbacks and is_open(self.name)):
            return None
        return next((FallBack(name) for name in self.fallbacks if not is_open(name)), None)

    def is_check_due(self, circuit: Circuit, now: float) -> bool:
        """Return whether the circuit's cooldown has ended, and a health check is to test it."""
        return bool(self.breaker and self.breaker.has_health_check) and circuit.is_probe(now)

    def classify(self, outcome: Outcome | BaseException) -> ClassifiedError | None:
        """Return the error that an attempt ended in, or None if it was not a failure."""
        if isinstance(outcome, Outcome):
            return classify_outcome(outcome)
        if isinstance(outcome, TimeoutError):
            return ClassifiedError(ErrorClass.TIMEOUT)
        return ClassifiedError(ErrorClass.IO) if isinstance(outcome, self.failures) else None

    def decide(
        self, error: ClassifiedError, attempts: Attempts, now: float
    ) -> Retry | FallBack | GiveUp:
        """Decide what follows a failed attempt. `attempts` counts the failures before it.

        A fallback comes after the call's own retries, and before those of a failure handler.
        """
        spent = []
        falls_back = bool(self.fallbacks) and may_fall_back(error)
        for rule in self.retries:
            if falls_back and rule.budget is Budget.HANDLER:
                break
            if rule.matches(error):
                if (delay := rule.delay_after(error, attempts)) is not None:
                    return Retry(now + delay, delay, rule)
                spent.append(rule.budget)
                if rule.is_last_resort:
                    break
        return FallBack(self.fallbacks[0]) if falls_back else GiveUp(tuple(spent))

    def counts(self, error: ClassifiedError | None) -> bool:
        """Return whether a success, or this error, says anything of the service's health."""
        ignored = self.breaker.ignored if self.breaker else ()
        return not (error and (error.spares_health or error.error_class in ignored))

    def observe(
        self, recent: Window, circuit: Circuit, error: ClassifiedError | None, seconds: float
    ) -> Window:
        """Return the window with one more attempt, which ended with the circuit as it is given."""
        if self.breaker is None or not self.counts(error):
            return recent
        sample = Sample(error is not None, round(max(0, seconds) * 1000, 1))
        recent = recent.add(sample, self.breaker.window)
        return recent if circuit.open_until is None else recent.restarted()

    def record(
        self,
        circuit: Circuit,
        error: ClassifiedError | None,
        now: float,
        *,
        began: float = 0,
        is_retried: bool = False,
        recent: Window = _NO_CALLS,
    ) -> Circuit:
        """Return the circuit as it stands after a call that began and ended at these times.

        `recent` is the window that `observe` returned for this call.
        """
        settings = self.breaker
        if settings is None or not self.counts(error):
            return circuit
        is_probe = circuit.is_probe(began) and not settings.has_health_check
        stays_open = settings.is_strict and circuit.open_until is not None and not is_probe
        if error is None and (stays_open or circuit.is_paused(now)):
            return structs.replace(circuit, last_success_at=now)
        if circuit.is_paused(now):
            return structs.replace(circuit, last_failure_at=now)
        is_usage_limit = bool(error and error.is_usage_limit)
        cooldown = settings.cooldown(circuit, grows=is_usage_limit)
        if error and (reset := believed_reset(error.resets_at, now)):
            cooldown = reset - now
        breaker = Breaker(self.name, circuit, settings.threshold, cooldown, now)
        if error is None:
            return breaker.succeeded()
        if is_usage_limit:
            return breaker.tripped()
        is_over_rate = settings.is_over_rate(recent)
        if settings.counts_retried_attempts or not is_retried:
            return breaker.tripped() if is_over_rate else breaker.failed()
        return breaker.reopened() if is_probe or is_over_rate else circuit

    def record_check(self, circuit: Circuit, has_passed: bool, now: float) -> Circuit:
        """Return the circuit after a health check. A reset or a pause meanwhile comes first."""
        settings = self.breaker
        if settings is None or circuit.open_until is None or circuit.is_paused(now):
            return circuit
        cooldown = settings.cooldown(circuit, grows=False)
        breaker = Breaker(self.name, circuit, settings.threshold, cooldown, now)
        return breaker.succeeded() if has_passed else breaker.failed()

    def _why_open(self, circuit: Circuit, load: Load, now: float) -> str | None:
        if circuit.is_open(now):
            left = format_duration((circuit.open_until or 0) - now)
            if circuit.is_manual:
                end = (
                    "until it is reset"
                    if circuit.open_until == UNTIL_RESET
                    else f"for another {left}"
                )
                return f"the circuit {self.name} is paused {end}"
            after = f"after {circuit.consecutive_failures} failures"
            if (
                self.breaker
                and circuit.consecutive_failures < self.breaker.threshold
                and self.breaker.failure_rate
            ):
                after = "after too many of its recent calls failed"
            return f"the circuit {self.name} is open {after}; a probe goes in {left}"
        if self.is_check_due(circuit, now):
            return f"the circuit {self.name} is open, and waits for its health check"
        if load.is_probing:
            return f"the circuit {self.name} is open, and waits to see how its probe ends"
        return None
