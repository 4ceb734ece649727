"""Retries a job on request, as Torc's API does, and looks up failure handlers."""

import time

from orchestrator.operations.daemons import supervisor
from orchestrator.store import lifecycle
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.queries import attempts, jobs, workflows
from protocol.errors import Conflict
from protocol.status import Cause, JobStatus
from protocol.views import HandlerView, JobView

_RETRYABLE = (JobStatus.RUNNING, JobStatus.FAILED, JobStatus.TERMINATED)
# The job stays `ready` this long. Otherwise a slower caller would find the new attempt running,
# and retry that one too.
_SETTLING_SECS = 1


async def failure_handler(store: Store, handler_id: int) -> HandlerView:
    return await store.read(jobs.failure_handler, handler_id)


async def retry(
    store: Store, job_id: int, run_id: int, max_retries: int, *, in_background: bool = False
) -> JobView:
    """Queue another attempt of a job, or raise Conflict if it cannot be retried.

    The checks and the change are one transaction, so only one of several racing callers succeeds.
    """

    def reserve(db: Transaction) -> JobView:
        job = jobs.find(db, f"id:{job_id}")
        if run_id != (current := workflows.get(db, job.workflow_id).run_id):
            raise Conflict(f"Job {job_id} is in run {current}, not {run_id}. Look at it again.")
        if job.job_status not in _RETRYABLE:
            raise Conflict(
                f"Job {job_id} is {job.status}. Only one that is running, failed or terminated "
                "can be retried."
            )
        if job.attempt_id >= max_retries:
            raise Conflict(f"Job {job_id} has had {job.attempt_id} attempts. Raise max_retries.")
        stops = {one.job_id: one.stop for one in attempts.open_attempts(db).values()}
        if stops.get(job_id) is Cause.CANCELED:
            raise Conflict(f"Job {job_id} is being canceled. Reset it once it has stopped.")
        now = time.time()
        lifecycle.retry_job(db, job, "retried on request", now + _SETTLING_SECS, now)
        return jobs.find(db, f"id:{job_id}")

    return await supervisor.request(store, reserve, in_background)
