"""Defines how a job is run and retried. Each job stores a complete policy of its own."""

from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Annotated, Any, get_args, get_type_hints

import msgspec
from msgspec import structs

from config.settings import Retry
from orchestrator.spec.conditions import read_condition
from orchestrator.spec.late_values import Filler, unmarked
from orchestrator.spec.schema import (
    FailureHandler,
    JobOptions,
    JobSpec,
    Operational,
    Record,
    Rule,
    Stdio,
    WorkflowSpec,
)
from protocol.ai_runs import Access, Tool
from protocol.errors import InvalidInput, quoted
from protocol.status import Hold, WorkKind

_FASTEST_SAMPLES = 0.1
_GRACE = 5.0
_GRACE_TO_CHECKPOINT = 30.0


class ProfileRetry(Record, frozen=True):
    """The retry settings that a prompt job takes from its profile."""

    max_attempts: int | None = None
    initial_backoff_ms: int = 0
    on_output: str | None = None


class ToolOptions(Record, frozen=True):
    """What a prompt job takes from its profile for the driver of AI runs."""

    tool: Tool | None = None
    access: Access = "read"
    model: str | None = None
    fail_on_output: str | None = None


class JobPolicy(JobOptions, frozen=True):
    """How one job is run and retried. Defaults are not stored, so they must never change."""

    invocation_script: str | None = None
    env: dict[str, str] | None = None
    # These replace the ORCH_ variables, so that a recovery script gets those of its job.
    variables: Annotated[dict[str, str] | None, Operational] = None
    stdio: Annotated[Stdio, Operational] = Stdio()
    stop_signal: Annotated[str, Operational] = "SIGTERM"
    grace: Annotated[float, Operational] = _GRACE
    timeout_exit_code: Annotated[int, Operational] = 152
    oom_exit_code: Annotated[int, Operational] = 137
    rules: Annotated[tuple[Rule, ...], Operational] = ()
    use_pending_failed: Annotated[bool, Operational] = False
    max_lost_attempts: Annotated[int, Operational] = 3
    scheduler: Annotated[str | None, Operational] = None
    resource_requirements: Annotated[str | None, Operational] = None
    pty: Annotated[bool, Operational] = False
    idle_timeout: Annotated[float | None, Operational] = None
    sample_secs: Annotated[float | None, Operational] = None
    folder: str | None = None  # In place of its workflow's.
    profile_retry: Annotated[ProfileRetry | None, Operational] = None
    # The real name of each job whose result or status it reads, by the name that it uses.
    sources: Annotated[dict[str, str] | None, Operational] = None
    inputs: dict[str, Any] | None = None  # The values that its condition reads.
    damage: str | None = None  # Why the stored policy cannot be read. This is never stored.
    ai: ToolOptions | None = None
    profile_variables: Annotated[tuple[str, ...], Operational] = ()  # Its profile's part of `env`.
    as_step: Annotated[bool, Operational] = False  # In an allocation, it runs as a Slurm job step.

    @property
    def needs_driver(self) -> bool:
        """Return whether the job runs through the driver of AI runs."""
        return bool(self.ai or self.check or self.worktree)

    def retry_over(self, usual: Retry | None) -> Retry | None:
        """Return the job's retry setting, given what its agent would use without one."""
        base = usual or Retry()
        if self.retries is not None:
            return structs.replace(base, max_attempts=self.retries + 1)
        if not (own := self.retry):
            return usual
        longest = own.max_backoff_ms
        if longest is None:
            longest = max(Retry().max_backoff_ms, own.initial_backoff_ms)
        return structs.replace(base, **structs.asdict(own) | {"max_backoff_ms": longest})

    @property
    def first_hold(self) -> Hold | None:
        """Return what must happen, once the job is ready, before it can be claimed."""
        if self.condition or self.approval or self.for_each is not None:
            return Hold.DECISION
        return Hold.CACHE if self.cache else None

    def filled(self, filler: Filler) -> "JobPolicy":
        """Return the policy with results or an item filled into its texts. Raises ValueError."""
        env = self.env and {name: filler.text(value) for name, value in self.env.items()}
        if env and any("\0" in value for value in env.values()):
            raise ValueError("a value for its env holds a NUL, which no variable can.")
        return structs.replace(
            self,
            env=env,
            invocation_script=self.invocation_script and filler.shell(self.invocation_script),
            check=self.check and filler.shell(self.check),
            args=filler.json(self.args),
            kwargs=filler.json(self.kwargs),
            approval=self.approval and filler.text(self.approval),
        )

    def command_of(self, kind: str, command: str, filler: Filler) -> str:
        """Return a job's command, filled in. For other kinds, it only shows what the job does."""
        if self.approval:
            return unmarked(self.approval)
        return filler.shell(command) if kind == WorkKind.COMMAND else command

    def bearing_on_the_result(self) -> list[object]:
        """Return the values of all the keys that are not marked as operational."""
        return [getattr(self, key) for key in _result_keys()]


@cache
def _result_keys() -> list[str]:
    hints = get_type_hints(JobPolicy, include_extras=True)
    return [key for key in JobPolicy.__struct_fields__ if Operational not in get_args(hints[key])]


_AS_WRITTEN = set(JobPolicy.__struct_fields__) & set(JobSpec.__struct_fields__) - {"stdio"}


# A hook may not be safe to repeat, and its two streams are read together.
HOOK_POLICY = JobPolicy(stdio=Stdio(mode="combined"), max_lost_attempts=0)


def policy_for(
    job: JobSpec,
    workflow: WorkflowSpec,
    handler: FailureHandler | None,
    folder: str | None = None,
    profile_retry: ProfileRetry | None = None,
    sources: dict[str, str] | None = None,
    inputs: Mapping[str, Any] | None = None,
) -> JobPolicy:
    """Build a job's policy from its own spec, its workflow and its failure handler."""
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
    if job.pty and job.result and not (job.profile and stdio.mode != "none"):
        raise InvalidInput(
            f"job {quoted(job.name)}: `result` reads stdout, which a terminal mixes with stderr. "
            "Write the result to $ORCH_RESULT_FILE."
        )
    read = read_condition(job.condition).reads["inputs"] if job.condition else ()
    # A workflow's `cache` leaves out the jobs that must really run.
    is_cached = workflow.cache and not job.always if job.cache is None else job.cache
    grace = _GRACE_TO_CHECKPOINT if job.supports_termination else _GRACE
    inherited: dict[str, Any] = {
        "strict": (workflow.strict if job.strict is None else job.strict) or None,
        "max_log_size": workflow.max_log_size if job.max_log_size is None else job.max_log_size,
        "cache": (is_cached and not job.approval) or None,
    }
    # A mapping names the arguments, and a lone value is the only one.
    if isinstance(job.args, dict):
        inherited |= {"args": None, "kwargs": job.args | (job.kwargs or {})}
    elif not isinstance(job.args, list | None):
        inherited["args"] = [job.args]
    return JobPolicy(
        **{key: getattr(job, key) for key in _AS_WRITTEN} | inherited,
        stdio=stdio,
        stop_signal=config.termination_signal,
        grace=grace if config.sigterm_lead_seconds is None else config.sigterm_lead_seconds,
        timeout_exit_code=config.timeout_exit_code,
        oom_exit_code=config.oom_exit_code,
        rules=handler.rules if handler else (),
        use_pending_failed=workflow.use_pending_failed and not job.allow_failure,
        idle_timeout=job.idle_timeout_secs,
        sample_secs=max(_FASTEST_SAMPLES, monitor.sample_interval_seconds) if is_sampled else None,
        folder=folder,
        as_step=config.mode != "direct",
        profile_retry=profile_retry,
        sources=sources or None,
        inputs={name: (inputs or {}).get(name) for name in sorted(read)} or None,
    )


@lru_cache(maxsize=64)
def read_policy(stored: str) -> JobPolicy:
    """Decode a policy from its stored JSON. A damaged one says so, and allows no retry."""
    try:
        return msgspec.json.decode(stored, type=JobPolicy)
    except (msgspec.DecodeError, TypeError) as error:
        return JobPolicy(max_lost_attempts=0, damage=str(error))
