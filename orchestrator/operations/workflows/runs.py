"""Searches the run history, and reruns or retries the runs in it."""

import time
from contextlib import suppress
from datetime import datetime

from msgspec import structs

from config.settings import Settings
from orchestrator.operations.daemons import supervisor
from orchestrator.operations.workflows import logs, starting, viewing
from orchestrator.operations.workflows.starting import RunOptions
from orchestrator.store import lifecycle
from orchestrator.store.db import text_index
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph import copying
from orchestrator.store.queries import jobs, runs, samples, workflows
from orchestrator.store.queries.runs import RunFilter
from protocol.errors import Conflict, InvalidInput, StoreUnavailable, UnmetDependencies, quoted
from protocol.runs import RunPage, RunView, Sample
from protocol.status import FAILURES, RERUN_AS_FAILED, JobStatus, Reason
from protocol.units import parse_duration
from protocol.views import JobView

_MOST_NAMED = 5


def moment_of(since: str | None) -> float | None:
    """Parse an age, a date or a time into a timestamp. A time without an offset is local."""
    if not since:
        return None
    with suppress(ValueError):
        return max(1, time.time() - parse_duration(since))
    with suppress(ValueError, OverflowError, OSError):
        return max(1, datetime.fromisoformat(since).timestamp())
    raise InvalidInput(
        f"since: {quoted(since)} is no age or time. Write it like 2h, 7d or 2026-01-31T08:00."
    )


async def history(store: Store, wanted: RunFilter) -> RunPage:
    """Return one page of the matching runs. A text search first updates the search index."""
    if wanted.search:
        with suppress(StoreUnavailable):  # The search also scans what is not indexed.
            while await store.read(text_index.is_behind):
                await store.write(text_index.catch_up)
    found = await store.read(runs.matching, structs.replace(wanted, limit=wanted.limit + 1))
    page = found[: wanted.limit]
    if len(found) == len(page):
        return RunPage(page, None)
    return RunPage(page, str((wanted.before or 0) + len(page) if wanted.order else page[-1].id))


async def get(store: Store, key: str, workflow_id: int | None = None) -> RunView:
    return await store.read(lambda db: runs.get(db, jobs.find(db, key, workflow_id).id))


async def list_samples(
    store: Store, job_id: int, attempt_id: int | None, run_id: int | None, most: int | None
) -> list[Sample]:
    """Return the CPU and memory samples of an attempt, by default the latest."""
    job = await viewing.job(store, f"id:{job_id}")
    if job.started_at is None:
        return []
    chosen = await logs.find_attempt(store, job, attempt_id, run_id)
    return await store.read(samples.of_attempt, job_id, chosen.run_id, chosen.attempt_id, most)


async def rerun(
    store: Store,
    settings: Settings,
    job_id: int,
    *,
    in_background: bool = False,
    force: bool = False,
) -> RunView:
    """Start a new run with the same command, prompt, folder and environment as this job.

    Unless `force` is set, raises UnmetDependencies if what the job depends on did not succeed.
    """

    def again(db: Transaction) -> RunView:
        job = jobs.find(db, f"id:{job_id}")
        if workflows.get(db, job.workflow_id).on_slurm:
            raise Conflict(
                f"Job {quoted(job.name)} runs in its workflow's allocations. "
                f"Run it again there: orch reset-status {job.workflow_id} --job {job.id}"
            )
        copy = copying.copy_job(db, job.id, time.time())
        if not force:  # This comes after the refusals that `force` would not lift.
            _check_dependencies(db, job)
        starting.start_in(db, settings, copy, RunOptions(1))
        return runs.get(db, runs.only_job(db, copy) or 0)

    return await supervisor.request(store, again, in_background)


def _check_dependencies(db: Transaction, job: JobView) -> None:
    if not (unmet := jobs.unmet_dependencies(db, job.id, _MOST_NAMED + 1)):
        return
    named = [
        f"{one.name} ({'skipped' if one.reason is Reason.SKIPPED else one.status})"
        for one in unmet[:_MOST_NAMED]
    ]
    more = " and more" * (len(unmet) > _MOST_NAMED)
    remedy = f"See `orch why {job.id}`"
    if any(one.job_status in RERUN_AS_FAILED for one in unmet):
        remedy = f"Run the failures again with `orch run {job.workflow_id} --failed`"
    raise UnmetDependencies(
        f"Job {job.id} ({job.name}) of workflow {job.workflow_id} depends on jobs that have not "
        f"succeeded: {', '.join(named)}{more}. {remedy}, or run this job anyway with "
        f"`orch rerun {job.id} --force`.",
        [one.id for one in unmet[:_MOST_NAMED]],
    )


async def retry(store: Store, job_id: int, *, in_background: bool = False) -> RunView:
    """Give an unsuccessful job another attempt, and reset the jobs canceled because of it."""

    def revive(db: Transaction) -> RunView:
        job = jobs.find(db, f"id:{job_id}")
        if job.job_status not in (*FAILURES, JobStatus.CANCELED):
            remedy = "rerun" if job.job_status.is_final else "why"
            raise Conflict(
                f"Job {quoted(job.name)} is {job.status}, and only one that did not succeed is "
                f"retried. See `orch {remedy} {job.id}`."
            )
        lifecycle.retry_job(db, job, "retried on request", None, time.time())
        runs.mark_retried(db, job.id)
        if (after := runs.get(db, job.id)).status == "canceled":
            raise Conflict(f"Job {quoted(job.name)} cannot run: {after.note}. Retry that first.")
        starting.attend_in(db, job.workflow_id)
        return after

    return await supervisor.request(store, revive, in_background)
