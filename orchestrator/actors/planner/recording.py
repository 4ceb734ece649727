"""The first half of a round: records an executor's report in the database."""

from msgspec import structs

from config.settings import Settings
from orchestrator.actors.executor.adoption import REBOOTED
from orchestrator.actors.machine import most_memory
from orchestrator.actors.planner.ai_runs import with_report
from orchestrator.actors.planner.decisions import after_attempt, after_check, as_recorded, describe
from orchestrator.actors.planner.hosts import HostReview
from orchestrator.recovery import sizing
from orchestrator.spec.schema import Rule
from orchestrator.store import cache, lifecycle
from orchestrator.store.agents import health, plans
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph import limits
from orchestrator.store.graph.limits import queue_like
from orchestrator.store.graph.policy import HOOK_POLICY
from orchestrator.store.lifecycle import Closed, Verdict, add_hook
from orchestrator.store.queries import attempts, samples
from orchestrator.store.queries.attempts import OpenAttempt
from protocol.messages import Outcome, Report
from protocol.recovery import Limits
from protocol.status import WAITING, Cause, Hook, JobStatus, Reason, WorkKind

_NOT_STARTED = (*WAITING, JobStatus.PENDING)


def record(
    db: Transaction,
    report: Report,
    runner_id: str | None,
    settings: Settings,
    now: float,
    review: HostReview | None = None,
) -> tuple[list[OpenAttempt], list[Closed]]:
    """Apply a report, inside `lifecycle.settling`. Return the open and the ended attempts."""
    still_open = attempts.held_by(db, runner_id)
    if report.beats:
        samples.save(db, (beat for beat in report.beats if beat.attempt_row_id in still_open))
    ended = [
        (still_open.pop(o.attempt_row_id), o)
        for o in report.ended
        if o.attempt_row_id in still_open
    ]
    unheld = still_open.keys() - report.running.keys() - set(report.prefetched)
    unstarted = []
    for attempt in map(still_open.pop, sorted(unheld)):
        if attempt.saw_reboot:
            ended.append((attempt, _vanished(attempt, now)))
        else:  # A worker notes a start in its spool first, so this one never started.
            unstarted.append(attempt)
    lifecycle.hand_back(db, unstarted)

    running = [(still_open[t], time) for t, time in report.running.items() if t in still_open]
    lifecycle.note_starts(
        db, [(t, one.attempt_row_id) for one, t in running if one.started_at is None]
    )
    began = [*((attempt, outcome.started_at) for attempt, outcome in ended), *running]
    # A job that began and ended between two reports still passes through `running`, and the
    # events come in the order in which things happened. A prefetched dependant may begin at the
    # same instant as the job before it ends.
    steps: list[tuple[float, OpenAttempt, Outcome | None]] = [
        *((time, attempt, None) for attempt, time in began if attempt.status in _NOT_STARTED),
        *((max(one.started_at, one.ended_at), attempt, one) for attempt, one in ended),
    ]
    review = review or HostReview(db, runner_id, now)
    review.weigh(ended)
    closed = []
    for _, attempt, outcome in sorted(steps, key=lambda step: (step[0], step[1].attempt_row_id)):
        if outcome:
            closed.append(_close(db, attempt, outcome, settings, now, review))
        else:
            lifecycle.mark_running(db, attempt)
    held = list(still_open.values())
    review.conclude(held, closed)
    return held, closed


def close_as_lost(
    db: Transaction, attempt: OpenAttempt, why: str, may_retry: bool, settings: Settings, now: float
) -> None:
    """End an attempt whose runner is gone. Its job is retried only if `may_retry` is set."""
    outcome = structs.replace(_vanished(attempt, now), error=why)
    if may_retry or attempt.stop:
        _close(db, attempt, outcome, settings, now)
    else:
        lifecycle.end_attempt(
            db, attempt, outcome, Verdict(JobStatus.FAILED, why, reason=Reason.LOST)
        )


def _vanished(attempt: OpenAttempt, now: float) -> Outcome:
    started_at = attempt.started_at or attempt.claimed_at
    return Outcome(attempt.attempt_row_id, started_at, now, cause=Cause.LOST, error=REBOOTED)


def _close(
    db: Transaction,
    attempt: OpenAttempt,
    outcome: Outcome,
    settings: Settings,
    now: float,
    review: HostReview | None = None,
) -> Closed:
    """End an attempt: decide on a retry, store the results, and queue any recovery script."""
    own = None
    if (name := attempt.agent) and (agent := settings.agents.get(name)):
        attempt = structs.replace(attempt, timeout_secs=attempt.timeout_secs or agent.timeout_secs)
        # A direct call that was the circuit's probe is not retried: its failure reopens it.
        is_probe = attempt.is_direct and health.circuit(db, name).is_probe(attempt.claimed_at)
        own = None if is_probe else agent.retry
    if outcome.report_json is not None:
        outcome = with_report(db, attempt, outcome, settings, now)
    outcome = as_recorded(attempt, outcome, now)
    if attempt.checks:
        lifecycle.remove_check(db, attempt.workflow_id)
        verdict = after_check(attempt, outcome)
        return Closed(attempt, outcome, verdict, verdict.note)
    if outcome.additions and outcome.cause is None and not attempt.is_replaced:
        outcome = _with_spawned(db, attempt, outcome, now)
    verdict, rule = after_attempt(
        attempt, outcome, own, now, _fallbacks(db, attempt, settings, now)
    )
    if review and (amended := review.amend(attempt, outcome, verdict)):
        verdict, rule = amended, None
    verdict = _with_growth(db, attempt, outcome, verdict, rule)
    if outcome.result and not attempt.is_replaced:
        plans.save_result(db, attempt.job_id, outcome.result, now)
    if outcome.agent_error:
        plans.save_error(db, attempt.job_id, outcome.agent_error)
    if outcome.stderr_tail:
        outcome = structs.replace(outcome, stderr_tail=settings.scrubbed(outcome.stderr_tail))
    lifecycle.end_attempt(db, attempt, outcome, verdict)
    if verdict.reason is Reason.HOST_IN_DOUBT:
        lifecycle.hold_failure(db, attempt.job_id)
    if outcome.recipe and outcome.cause is None and not attempt.is_replaced:
        cache.save(db, attempt.job_id, outcome.recipe)
    if rule and rule.recovery_script and not attempt.is_replaced:
        script = _add_recovery(db, attempt, outcome, rule)
        lifecycle.hold(db, attempt.job_id, until_job_id=script)
    return Closed(attempt, outcome, verdict, describe(attempt, outcome) if outcome.cause else None)


def _with_growth(
    db: Transaction, attempt: OpenAttempt, outcome: Outcome, verdict: Verdict, rule: Rule | None
) -> Verdict:
    """Raise the job's limits if the rule says to, and return the verdict with a note of that."""
    if not (rule and (rule.memory_multiplier or rule.runtime_multiplier)):
        return verdict
    old = Limits(limits.limits_of(db, attempt.job_id).memory, attempt.timeout_secs)
    new = sizing.grown(old, outcome.cause, rule.memory_multiplier, rule.runtime_multiplier)
    new = sizing.within(new, old, most_memory(db, attempt.workflow_id))
    limits.set_limits(db, attempt.job_id, new)
    note = "; ".join([verdict.note or "", *sizing.changes(old, new)])
    return structs.replace(verdict, note=note)


def _fallbacks(
    db: Transaction, attempt: OpenAttempt, settings: Settings, now: float
) -> tuple[str, ...]:
    """Return the agents that the job may go to next. A direct call cannot wait for a cooldown."""
    if not attempt.agent:
        return ()
    left = settings.fallbacks(attempt.fallback_from or attempt.agent, attempt.agent)
    return tuple(n for n in left if not (attempt.is_direct and health.circuit(db, n).is_open(now)))


def _with_spawned(db: Transaction, attempt: OpenAttempt, outcome: Outcome, now: float) -> Outcome:
    """Add the jobs that the attempt spawned, or else return its outcome as a failure."""
    from orchestrator.spec import additions  # Most workflows spawn nothing.

    try:
        if attempt.kind is WorkKind.HOOK:
            raise ValueError("an action or a recovery script cannot spawn jobs")
        lifecycle.add_spawned(db, attempt, additions.decode(outcome.additions or ""), now)
    except ValueError as error:
        what = f"the jobs that it spawned cannot be added: {str(error).rstrip('.')}"
        return structs.replace(outcome, cause=Cause.UNKNOWN, error=what, result=None)
    return outcome


def _add_recovery(db: Transaction, attempt: OpenAttempt, outcome: Outcome, rule: Rule) -> int:
    variables = {
        "JOB_ID": str(attempt.job_id),
        "JOB_NAME": attempt.name,
        "ATTEMPT_ID": str(attempt.attempt_id),
        "RETURN_CODE": str(outcome.exit_code),
    }
    return add_hook(
        db,
        Hook.RECOVERY,
        workflow_id=attempt.workflow_id,
        queue_id=queue_like(
            db, attempt.queue_id, agent=None, circuit=None, fallback_from=None, is_for_prompts=False
        ),  # Scripts need neither.
        name=f"recovery_j{attempt.job_id}_a{attempt.attempt_id}",
        command=rule.recovery_script or "",
        timeout_secs=rule.recovery_timeout_secs,
        policy=structs.replace(
            HOOK_POLICY, env=attempt.policy.env, sources=attempt.policy.sources, variables=variables
        ),
        parent_id=attempt.job_id,
    )
