"""Asks the retry policy about an attempt's outcome, and turns the answer into a verdict.

These functions are pure: they do no I/O, and take the current time as an argument.
"""

import json
import re

from msgspec import structs

from config.settings import Retry
from orchestrator.spec.schema import Rule
from orchestrator.store.graph.policy import JobPolicy
from orchestrator.store.lifecycle import CANCELED_BY_HAND, Verdict
from orchestrator.store.queries.attempts import OpenAttempt
from orchestrator.worker.products import as_result
from protocol import ansi, patterns
from protocol.agents import AgentError
from protocol.errors import quoted, some
from protocol.messages import Outcome
from protocol.status import Cause, JobStatus, Reason, WorkKind
from protocol.units import format_duration, format_size
from resilience import Attempts, Budget, FallBack, GiveUp, Policy, RetryRule, sources
from resilience.classes import classify_outcome

_ENDED_FROM_OUTSIDE = (Cause.OOM, Cause.TIMEOUT, Cause.SIGNAL)
_COMPLETED = Verdict(JobStatus.COMPLETED)


def as_recorded(attempt: OpenAttempt, outcome: Outcome, now: float) -> Outcome:
    """Complete a worker's outcome with what only the job's definition can tell."""
    outcome = _with_limits(attempt, outcome, now)
    if outcome.missing_outputs and outcome.cause is None:
        what = f"it exited with 0, but did not write {some(outcome.missing_outputs)}"
        outcome = structs.replace(outcome, cause=Cause.UNKNOWN, error=what, result=None)
    if outcome.met_full_disk and outcome.cause is Cause.UNKNOWN and not outcome.error:
        what = f"exit code {outcome.exit_code}, and the disk that holds its logs is full"
        outcome = structs.replace(outcome, error=what)
    if outcome.output_tails and not outcome.met_usage_limit:
        outcome = _with_usage_limit(attempt, outcome)
    if outcome.result_json and outcome.cause is None and attempt.policy.pty:
        outcome = _with_clean_result(attempt, outcome)
    has_no_reply = outcome.cause in (*_ENDED_FROM_OUTSIDE, Cause.LOST) and not outcome.agent_error
    if (
        attempt.kind is WorkKind.AGENT_CALL
        and has_no_reply
        and (error := classify_outcome(outcome))
    ):
        agent_error = AgentError(error.error_class, describe(attempt, outcome))
        return structs.replace(outcome, agent_error=agent_error)
    return outcome


def after_attempt(
    attempt: OpenAttempt,
    outcome: Outcome,
    own: Retry | None,
    now: float,
    fallbacks: tuple[str, ...] = (),
) -> tuple[Verdict, Rule | None]:
    """Return the verdict on an attempt, with the handler's rule if that is what grants a retry.

    `own` is the retry setting of the job's agent, if it has one. `fallbacks` are the agents that
    the job may still go to.
    """
    if outcome.cause is None:
        return _COMPLETED, None
    policy = _retry_policy(attempt.policy, own, fallbacks)
    error, what = policy.classify(outcome), describe(attempt, outcome)
    if attempt.stop is Cause.CANCELED:
        return Verdict(JobStatus.CANCELED, CANCELED_BY_HAND, reason=Reason.CANCELED_BY_USER), None
    if error is None:
        return Verdict(JobStatus.READY, what, reason=Reason.INTERRUPTED), None
    so_far = Attempts(
        own=attempt.own_retries_used,
        handler=attempt.handler_retries_used,
        lost=attempt.lost_attempts,
        usage_limit=attempt.usage_limit_hits,
    )
    decision = policy.decide(error, so_far, now)
    if isinstance(decision, GiveUp):
        return _final_verdict(attempt, outcome, what, decision), None
    if isinstance(decision, FallBack):
        note = f"{attempt.agent}: {what}; falling back to {decision.to}"
        return Verdict(
            JobStatus.READY, note, reason=Reason.FALLBACK, falls_back_to=decision.to
        ), None
    budget, delay = decision.rule.budget, decision.delay
    if budget is Budget.OWN and outcome.agent_error:
        what = f"{outcome.agent_error.code}: {outcome.agent_error.message}"
    next_step = "running it again" if budget is Budget.LOST else "retrying"
    verdict = Verdict(
        JobStatus.READY,
        f"{what}; {next_step}" + (f" in {format_duration(delay)}" if delay else ""),
        spends_handler_retry=budget is Budget.HANDLER,
        not_before=decision.not_before if delay else None,
        spends_own_retry=budget is Budget.OWN,
        reason=Reason.RETRY,
    )
    position = decision.rule.position
    return verdict, None if position is None else attempt.policy.rules[position]


def after_check(attempt: OpenAttempt, outcome: Outcome) -> Verdict:
    """Return the verdict on a health check, which is never retried before the next cooldown."""
    if outcome.cause is None:
        return _COMPLETED
    return Verdict(JobStatus.FAILED, f"its health check failed: {describe(attempt, outcome)}")


def matching_rule(rules: tuple[Rule, ...], outcome: Outcome) -> Rule | None:
    """Return the rule of a failure handler that applies to the outcome, if one does."""
    error = classify_outcome(outcome)
    found = (one for one in sources.handler_rules(rules) if error and one.matches(error))
    return next((rules[one.position or 0] for one in found), None)


def _retry_policy(job: JobPolicy, of_its_agent: Retry | None, fallbacks: tuple[str, ...]) -> Policy:
    """Build the job's retries. Its own `retry` takes the place of its agent's or its profile's."""
    retry = job.retry_over(of_its_agent)
    own: list[RetryRule] = [sources.own_rule(retry)] if retry else []
    if profile := job.profile_retry:
        at_a_limit, otherwise = sources.profile_rules(
            profile.max_attempts, profile.initial_backoff_ms
        )
        own = [at_a_limit, *(own or [otherwise])]
    return sources.for_job(job.max_lost_attempts, own, job.rules, fallbacks)


def _final_verdict(attempt: OpenAttempt, outcome: Outcome, what: str, decision: GiveUp) -> Verdict:
    job, none_left = attempt.policy, f"{what}; no retries are left"
    if Budget.HANDLER in decision.spent:
        return Verdict(JobStatus.FAILED, none_left, reason=Reason.RETRIES_EXHAUSTED)
    if Budget.LOST in decision.spent:
        note = f"{what}; max_lost_attempts is {job.max_lost_attempts}"
        return Verdict(JobStatus.FAILED, note, reason=Reason.LOST)
    status = JobStatus.PENDING_FAILED if job.use_pending_failed else JobStatus.FAILED
    is_for_triage = job.use_pending_failed and attempt.kind is WorkKind.AGENT_CALL
    if outcome.cause in _ENDED_FROM_OUTSIDE and not is_for_triage:
        status = JobStatus.TERMINATED
    if Budget.OWN in decision.spent and job.names_retries and attempt.own_retries_used:
        return Verdict(status, none_left, reason=Reason.RETRIES_EXHAUSTED)
    return Verdict(status, what, reason=Reason.ATTEMPT_FAILED)


def _with_limits(attempt: OpenAttempt, outcome: Outcome, now: float) -> Outcome:
    """Correct the cause of a stopped or overdue attempt, and set the exit code for a limit.

    The workflow chooses the exit codes for a timeout and for running out of memory.
    """
    if attempt.stop and outcome.cause in (Cause.LOST, Cause.SIGNAL):
        return structs.replace(outcome, cause=attempt.stop)
    is_late = attempt.timeout_secs and now - outcome.started_at >= attempt.timeout_secs
    # On a runner the time may have passed in a suspension, or while nobody could be told.
    is_timed_here = not (attempt.is_prefetched_dependant or attempt.runner_id)
    if outcome.cause is Cause.LOST and is_late and is_timed_here:
        outcome = structs.replace(outcome, cause=Cause.TIMEOUT)
    if outcome.cause is Cause.TIMEOUT:
        return structs.replace(outcome, exit_code=attempt.policy.timeout_exit_code)
    if outcome.cause is Cause.OOM:
        return structs.replace(outcome, exit_code=attempt.policy.oom_exit_code)
    return outcome


def _with_usage_limit(attempt: OpenAttempt, outcome: Outcome) -> Outcome:
    """Fail the outcome if its output reports a usage limit. A tool may do that yet exit with 0."""
    retry = attempt.policy.profile_retry
    if retry and retry.on_output and outcome.cause in (None, Cause.UNKNOWN, Cause.TIMEOUT):
        for tail in outcome.output_tails:
            if patterns.search(retry.on_output, ansi.clean(tail), re.MULTILINE):
                error = f"a usage limit: its output matches {quoted(retry.on_output)}"
                cause = outcome.cause or Cause.UNKNOWN
                return structs.replace(
                    outcome, cause=cause, error=error, met_usage_limit=True, ending=None
                )
    return outcome


def _with_clean_result(attempt: OpenAttempt, outcome: Outcome) -> Outcome:
    """Drop the escape sequences from an answer that was given on a terminal, and then parse it."""
    text = json.loads(outcome.result_json or "null")
    if attempt.kind is not WorkKind.PROMPT or not isinstance(text, str):
        return outcome
    try:
        form = attempt.policy.result or "text"
        result = as_result(ansi.clean(text).encode(), form, "the tool's answer")
    except ValueError as error:
        return structs.replace(outcome, cause=Cause.UNKNOWN, error=str(error), result_json=None)
    return structs.replace(outcome, result_json=result)


def describe(attempt: OpenAttempt, outcome: Outcome) -> str:
    """Say in a few words how a failed attempt ended."""
    match outcome.cause:
        case Cause.TIMEOUT if outcome.met_usage_limit:
            return outcome.error or ""
        case Cause.TIMEOUT if outcome.was_idle:
            return f"timed out: no output for {format_duration(attempt.policy.idle_timeout or 0)}"
        case Cause.TIMEOUT:
            return f"timed out after {format_duration(attempt.timeout_secs or 0)}"
        case Cause.OOM if outcome.error:
            return outcome.error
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
