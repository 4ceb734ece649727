"""What follows an attempt. These functions touch nothing, and are told the time."""

import re

from msgspec import structs

from config.settings import Retry
from orchestrator.spec.schema import Rule
from orchestrator.store.lifecycle import CANCELED_BY_HAND, Verdict
from orchestrator.store.queries.attempts import OpenAttempt
from protocol import ansi, patterns
from protocol.agents import AgentError, ErrorClass
from protocol.errors import quoted
from protocol.messages import Outcome
from protocol.status import Cause, JobStatus
from protocol.units import format_duration, format_size
from resilience.classes import is_retryable
from resilience.retry import RetryPolicy

_LONGEST_BACKOFF_MS = 300_000  # For a rule that sets no max_backoff_ms.
_USUAL_ATTEMPTS, _ATTEMPTS_AT_A_LIMIT = 3, 40  # For a profile that sets no max_attempts.
_ENDED_FROM_OUTSIDE = (Cause.OOM, Cause.TIMEOUT, Cause.SIGNAL)
_CLASS_OF_CAUSE: dict[Cause | None, ErrorClass] = {
    Cause.TIMEOUT: ErrorClass.TIMEOUT,
    Cause.OOM: ErrorClass.BACKEND_FAILURE,
    Cause.SIGNAL: ErrorClass.BACKEND_FAILURE,
    Cause.LOST: ErrorClass.IO,
}


def as_recorded(attempt: OpenAttempt, outcome: Outcome, now: float) -> Outcome:
    outcome = _with_limits(attempt, outcome, now)
    if outcome.output_tails:
        outcome = _with_usage_limit(attempt, outcome)
    if attempt.agent and not outcome.agent_error and outcome.cause in _CLASS_OF_CAUSE:
        error = AgentError(_CLASS_OF_CAUSE[outcome.cause], _describe(attempt, outcome))
        return structs.replace(outcome, agent_error=error)
    return outcome


def _with_limits(attempt: OpenAttempt, outcome: Outcome, now: float) -> Outcome:
    """Give an attempt that met a limit the exit code that its workflow chose for that."""
    if attempt.stop and outcome.cause in (Cause.LOST, Cause.SIGNAL):
        return structs.replace(outcome, cause=attempt.stop)
    is_late = attempt.timeout_secs and now - outcome.started_at >= attempt.timeout_secs
    if outcome.cause is Cause.LOST and is_late and not attempt.is_follower:
        outcome = structs.replace(outcome, cause=Cause.TIMEOUT)
    if outcome.cause is Cause.TIMEOUT:
        return structs.replace(outcome, exit_code=attempt.policy.timeout_exit_code)
    if outcome.cause is Cause.OOM:
        return structs.replace(outcome, exit_code=attempt.policy.oom_exit_code)
    return outcome


def _with_usage_limit(attempt: OpenAttempt, outcome: Outcome) -> Outcome:
    """A tool may say that it has met its limit, and exit with 0 all the same."""
    retry = attempt.policy.profile_retry
    if retry and retry.on_output and outcome.cause in (None, Cause.UNKNOWN, Cause.TIMEOUT):
        for tail in outcome.output_tails:
            if patterns.search(retry.on_output, ansi.clean(tail), re.MULTILINE):
                error = f"a usage limit: its output matches {quoted(retry.on_output)}"
                cause = outcome.cause or Cause.UNKNOWN
                return structs.replace(outcome, cause=cause, error=error, met_usage_limit=True)
    return outcome


def after_attempt(
    attempt: OpenAttempt, outcome: Outcome, own: Retry | None, now: float
) -> tuple[Verdict, Rule | None]:
    """Return the verdict, with the handler's rule if that is what grants a retry.

    `own` is the policy of the job's agent. That, or its profile's, is spent before any handler's.
    """
    if outcome.cause is None:
        return Verdict(JobStatus.COMPLETED), None
    if attempt.stop is Cause.CANCELED:
        return Verdict(JobStatus.CANCELED, CANCELED_BY_HAND), None
    what = _describe(attempt, outcome)
    if outcome.cause is Cause.INTERRUPTED:
        return Verdict(JobStatus.READY, what), None
    rule = matching_rule(attempt.policy.rules, outcome)
    if outcome.cause is Cause.LOST:
        verdict = _after_loss(attempt, what)
        if verdict.status is JobStatus.READY or not (rule and rule.causes):
            return verdict, None  # Only a rule that names this cause goes past that budget.
    if retry := _agent_retry(attempt, outcome, own, now) or _profile_retry(attempt, outcome, now):
        return structs.replace(retry, spends_try=not outcome.met_usage_limit), None

    if rule is None:
        is_parked = attempt.policy.use_pending_failed
        if outcome.cause in _ENDED_FROM_OUTSIDE and not (attempt.agent and is_parked):
            return Verdict(JobStatus.TERMINATED, what), None
        return Verdict(JobStatus.PENDING_FAILED if is_parked else JobStatus.FAILED, what), None
    longest = rule.max_backoff_ms
    if longest is None:
        longest = max(_LONGEST_BACKOFF_MS, rule.initial_backoff_ms)
    # As in Torc, max_retries counts the first attempt.
    policy = RetryPolicy(rule.max_retries, rule.initial_backoff_ms, longest)
    failures = attempt.failures + 1
    if policy.is_spent(failures):
        return Verdict(JobStatus.FAILED, f"{what}; no retries are left"), None
    return structs.replace(_retry(what, policy.delay(failures), now), spends_retry=True), rule


def matching_rule(rules: tuple[Rule, ...], outcome: Outcome) -> Rule | None:
    """The first whose conditions all hold. That beats a catch-all, wherever each stands."""
    specific = (rule for rule in rules if rule.is_specific and _holds(rule, outcome))
    general = (
        rule
        for rule in rules
        if rule.match_all_exit_codes and not (rule.causes or rule.stderr_matches)
    )
    return next(specific, None) or next(general, None)


def _holds(rule: Rule, outcome: Outcome) -> bool:
    said = (patterns.search(one, outcome.stderr_tail, re.MULTILINE) for one in rule.stderr_matches)
    return (
        (not rule.exit_codes or outcome.exit_code in rule.exit_codes)
        and (not rule.causes or outcome.cause in rule.causes)
        and (not rule.stderr_matches or any(said))
    )


def _agent_retry(
    attempt: OpenAttempt, outcome: Outcome, own: Retry | None, now: float
) -> Verdict | None:
    if not own or not (error := outcome.agent_error):
        return None
    policy = RetryPolicy(own.max_attempts, own.initial_backoff_ms, own.max_backoff_ms, own.jitter)
    failures = attempt.tries + 1
    if not is_retryable(error.code) or policy.is_spent(failures):
        return None
    asked = min(error.retry_after_ms or 0, own.max_retry_after_ms) / 1000
    return _retry(f"{error.code}: {error.message}", max(policy.delay(failures), asked), now)


def _profile_retry(attempt: OpenAttempt, outcome: Outcome, now: float) -> Verdict | None:
    """Unless the profile says how often, a run that was cut short is not paid for twice."""
    if not (own := attempt.policy.profile_retry):
        return None
    if own.max_attempts:
        most, made = own.max_attempts, attempt.tries + attempt.limits_met + 1
    elif outcome.met_usage_limit:
        most, made = _ATTEMPTS_AT_A_LIMIT, attempt.limits_met + 1
    else:
        most = 1 if outcome.cause in _ENDED_FROM_OUTSIDE else _USUAL_ATTEMPTS
        made = attempt.tries + 1
    longest = max(_LONGEST_BACKOFF_MS, own.initial_backoff_ms)
    policy = RetryPolicy(most, own.initial_backoff_ms, longest)
    if policy.is_spent(made):
        return None
    delay = 0 if outcome.met_usage_limit else policy.delay(made)  # Its circuit holds it back.
    return _retry(_describe(attempt, outcome), delay, now)


def _retry(what: str, delay: float, now: float) -> Verdict:
    note = f"{what}; retrying" + (f" in {format_duration(delay)}" if delay else "")
    return Verdict(JobStatus.READY, note, not_before=now + delay if delay else None)


def _after_loss(attempt: OpenAttempt, what: str) -> Verdict:
    budget = attempt.policy.max_lost_attempts
    if attempt.losses < budget:
        return Verdict(JobStatus.READY, f"{what}; running it again")
    return Verdict(JobStatus.FAILED, f"{what}; max_lost_attempts is {budget}")


def _describe(attempt: OpenAttempt, outcome: Outcome) -> str:
    match outcome.cause:
        case Cause.TIMEOUT if outcome.met_usage_limit:
            return outcome.error or ""
        case Cause.TIMEOUT if outcome.was_idle:
            return f"timed out: no output for {format_duration(attempt.policy.idle_timeout or 0)}"
        case Cause.TIMEOUT:
            return f"timed out after {format_duration(attempt.timeout_secs or 0)}"
        case Cause.OOM:
            used, limit = outcome.peak_memory or 0, attempt.memory_limit or 0
            return f"used {format_size(used)} of memory, over its limit of {format_size(limit)}"
        case Cause.SIGNAL:
            return f"killed by signal {(outcome.exit_code or 128) - 128}"
        case Cause.LOST:
            return outcome.error or "its worker or its runner was told to end"
        case Cause.INTERRUPTED:
            return "interrupted"
        case _:
            return outcome.error or f"exit code {outcome.exit_code}"
