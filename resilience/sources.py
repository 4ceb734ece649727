"""Translates each way in which a user can ask for resilience into the one policy.

The sources are the settings of agents and circuits, a job's own `retry`, AI tool profiles,
`max_lost_attempts`, and the rules of failure handlers.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Protocol

from msgspec import structs

from config.settings import Gate, Retry
from protocol.agents import ErrorClass
from protocol.status import Cause
from resilience.breaker import BreakerPolicy
from resilience.classes import is_retryable
from resilience.policy import Policy
from resilience.retry import Budget, RetryPolicy, RetryRule

_LONGEST_BACKOFF_MS = 300_000  # For a source that sets no maximum.
_PROFILE_ATTEMPTS = 3
_ATTEMPTS_AT_A_USAGE_LIMIT = 40
_RETRYABLE = tuple(filter(is_retryable, ErrorClass))


class HandlerRule(Protocol):
    """The parts of a failure handler's rule that say when and how often to retry."""

    @property
    def exit_codes(self) -> tuple[int, ...]: ...
    @property
    def causes(self) -> tuple[str, ...]: ...
    @property
    def stderr_matches(self) -> tuple[str, ...]: ...
    @property
    def match_all_exit_codes(self) -> bool: ...
    @property
    def max_retries(self) -> int: ...
    @property
    def initial_backoff_ms(self) -> int: ...
    @property
    def max_backoff_ms(self) -> int | None: ...


@lru_cache(maxsize=256)
def for_circuit(name: str, gate: Gate, counts_retried_attempts: bool = False) -> Policy:
    """Return the breaker and the limits of an agent, a profile or a named circuit.

    With a health check every failed attempt counts, so that an outage costs few of them.
    """
    has_check = gate.health_check is not None
    breaker = BreakerPolicy(
        gate.failure_threshold,
        gate.cooldown_ms,
        gate.ignore_codes,
        counts_retried_attempts or has_check,
        gate.failure_rate,
        gate.window,
        has_check,
    )
    return Policy(
        name=name,
        breaker=breaker,
        max_concurrency=gate.max_concurrency,
        rate_per_minute=gate.rate_per_minute,
    )


def for_job(
    max_lost_attempts: int,
    own: Sequence[RetryRule],
    handler: Sequence[HandlerRule],
    fallbacks: tuple[str, ...] = (),
) -> Policy:
    """Return a job's retries: for lost attempts first, then its own, and then its handler's.

    A lost attempt may have had its effect, so it goes past `max_lost_attempts` only if a handler's
    rule names that cause.
    """
    lost = RetryRule(
        RetryPolicy(max_lost_attempts + 1, 0, 0),
        Budget.LOST,
        causes=(Cause.LOST,),
        takes_lost=True,
    )
    handled = tuple(handler_rules(handler))
    if any(Cause.LOST in rule.causes for rule in handled):
        own = [structs.replace(rule, takes_lost=True) for rule in own]
    return Policy(retries=(lost, *own, *handled), fallbacks=fallbacks)


def own_rule(retry: Retry) -> RetryRule:
    """Return the rule for the `retry` of an agent or a job."""
    return RetryRule(
        RetryPolicy(
            retry.max_attempts, retry.initial_backoff_ms, retry.max_backoff_ms, retry.jitter
        ),
        error_classes=_RETRYABLE,
        usage_limit=False,
        max_retry_after_ms=retry.max_retry_after_ms,
    )


def profile_rules(max_attempts: int | None, initial_backoff_ms: int) -> tuple[RetryRule, RetryRule]:
    """Return a profile's two rules: for a usage limit, and for any other failure.

    Without `max_attempts`, each has a budget of its own, and a run that was cut short by a
    timeout or a signal is not paid for twice. A usage limit has no backoff, because the profile's
    circuit holds the retry back.
    """
    shared = (Budget.OWN, Budget.USAGE_LIMIT) if max_attempts else ()
    at_a_limit = RetryRule(
        RetryPolicy(max_attempts or _ATTEMPTS_AT_A_USAGE_LIMIT, 0, 0),
        Budget.USAGE_LIMIT,
        counted=shared,
        usage_limit=True,
    )
    otherwise = RetryRule(
        _backoff(max_attempts or _PROFILE_ATTEMPTS, initial_backoff_ms, None),
        counted=shared,
        error_classes=_RETRYABLE,
        usage_limit=False,
        causes=() if max_attempts else (Cause.UNKNOWN, Cause.LOST),
    )
    return at_a_limit, otherwise


def handler_rules(rules: Sequence[HandlerRule]) -> Iterator[RetryRule]:
    """Yield a handler's rules, the specific ones before any catch-all. The first match decides."""
    catch_alls = []
    for position, rule in enumerate(rules):
        general = RetryRule(
            # As in Torc, max_retries counts the first attempt.
            _backoff(rule.max_retries, rule.initial_backoff_ms, rule.max_backoff_ms),
            Budget.HANDLER,
            is_last_resort=True,
            position=position,
        )
        if rule.exit_codes or rule.causes or rule.stderr_matches:
            yield structs.replace(
                general,
                exit_codes=rule.exit_codes,
                causes=rule.causes,
                stderr_patterns=rule.stderr_matches,
                takes_lost=Cause.LOST in rule.causes,
            )
        if rule.match_all_exit_codes and not (rule.causes or rule.stderr_matches):
            catch_alls.append(general)
    yield from catch_alls


def _backoff(max_attempts: int, initial_ms: int, max_ms: int | None) -> RetryPolicy:
    longest = max(_LONGEST_BACKOFF_MS, initial_ms) if max_ms is None else max_ms
    return RetryPolicy(max_attempts, initial_ms, longest)
