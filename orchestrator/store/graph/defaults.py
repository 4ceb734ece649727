"""Applies a workflow's `job_defaults`, and the settings' `[jobs.default]`, to its jobs."""

from typing import Any

import msgspec
from msgspec import structs

from config.settings import DefaultJob
from orchestrator.spec.schema import JobDefaults, JobSpec, Resources
from orchestrator.store.graph.policy import ProfileRetry


def combined(of_the_workflow: JobDefaults, of_the_settings: str) -> JobDefaults | None:
    """Put the workflow's defaults over the settings', or return None if there are none."""
    lower = msgspec.json.decode(of_the_settings)
    upper = msgspec.to_builtins(of_the_workflow)
    if upper.keys() & {"retry", "retries"}:
        lower |= {"retry": None, "retries": None}
    defaults = msgspec.convert(lower | upper, JobDefaults)
    return None if defaults == JobDefaults() else defaults


def as_stored(of_the_settings: DefaultJob) -> dict[str, Any]:
    """Return the settings' defaults to store with a workflow, so later edits do not affect it."""
    return {key: one for key, one in structs.asdict(of_the_settings).items() if one is not None}


def with_defaults(
    job: JobSpec, defaults: JobDefaults, asked: Resources, profile: ProfileRetry | None
) -> JobSpec:
    """Fill in each default that the job does not get from itself, its profile or its runtime."""
    if job.approval:  # They are meant for work, and a person takes longer than that.
        return job
    changes: dict[str, Any] = {"circuit": job.circuit or defaults.circuit}
    if not (job.timeout_secs or asked.runtime):
        changes["timeout_secs"] = defaults.timeout_secs
    if not (job.names_retries or (profile and profile.max_attempts)):
        changes |= {"retry": defaults.retry, "retries": defaults.retries}
    return structs.replace(job, **changes)
