"""How a job is to be run and retried. Each job stores its own, so nothing else need be read."""

from functools import lru_cache

import msgspec

from orchestrator.spec.schema import FailureHandler, JobSpec, Record, Rule, Stdio, WorkflowSpec
from protocol.errors import InvalidInput, quoted

_FASTEST_SAMPLES = 0.1
_GRACE = 5.0
_GRACE_TO_CHECKPOINT = 30.0


class ProfileRetry(Record, frozen=True):
    max_attempts: int | None = None
    initial_backoff_ms: int = 0
    on_output: str | None = None


class Policy(Record, frozen=True):
    """Stored without its defaults, so a default here never changes."""

    invocation_script: str | None = None
    env: dict[str, str] | None = None
    variables: dict[str, str] | None = None  # Replace the ORCH_ ones: a script takes its job's.
    stdio: Stdio = Stdio()
    stop_signal: str = "SIGTERM"
    grace: float = _GRACE
    timeout_exit_code: int = 152
    oom_exit_code: int = 137
    rules: tuple[Rule, ...] = ()
    use_pending_failed: bool = False
    max_lost_attempts: int = 3
    scheduler: str | None = None
    resource_requirements: str | None = None
    pty: bool = False
    idle_timeout: float | None = None
    sample_secs: float | None = None
    folder: str | None = None  # In place of its workflow's.
    profile_retry: ProfileRetry | None = None  # Every job with a profile has one.


# A hook may not be safe to repeat, and its two streams are read together.
HOOK_POLICY = Policy(stdio=Stdio(mode="combined"), max_lost_attempts=0)


def policy_for(
    job: JobSpec,
    workflow: WorkflowSpec,
    handler: FailureHandler | None,
    folder: str | None = None,
    profile_retry: ProfileRetry | None = None,
) -> Policy:
    config, monitor = workflow.execution_config, workflow.resource_monitor
    is_sampled = monitor.enabled and monitor.granularity == "time_series"
    stdio = job.stdio or config.stdio
    if job.pty and stdio.mode != "none":  # A terminal has one stream.
        stdio = Stdio("combined", stdio.delete_on_success)
    if job.idle_timeout_secs and stdio.mode == "none":
        raise InvalidInput(
            f"job {quoted(job.name)}: an idle timeout watches its logs, and stdio keeps none. "
            "Use another mode, with delete_on_success if you like."
        )
    grace = _GRACE_TO_CHECKPOINT if job.supports_termination else _GRACE
    return Policy(
        invocation_script=job.invocation_script,
        env=job.env,
        stdio=stdio,
        stop_signal=config.termination_signal,
        grace=grace if config.sigterm_lead_seconds is None else config.sigterm_lead_seconds,
        timeout_exit_code=config.timeout_exit_code,
        oom_exit_code=config.oom_exit_code,
        rules=handler.rules if handler else (),
        use_pending_failed=workflow.use_pending_failed,
        max_lost_attempts=job.max_lost_attempts,
        scheduler=job.scheduler,
        resource_requirements=job.resource_requirements,
        pty=job.pty,
        idle_timeout=job.idle_timeout_secs,
        sample_secs=max(_FASTEST_SAMPLES, monitor.sample_interval_seconds) if is_sampled else None,
        folder=folder,
        profile_retry=profile_retry,
    )


@lru_cache(maxsize=64)
def read_policy(stored: str) -> Policy:
    return msgspec.json.decode(stored, type=Policy)
