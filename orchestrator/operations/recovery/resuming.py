"""Stores the Python library's graphs, resumes them by key, and reports how they ended."""

import time
from itertools import dropwhile

from msgspec import Raw

from config.settings import Settings
from orchestrator.log_files import stderr_lines
from orchestrator.operations.workflows import starting, submitting
from orchestrator.operations.workflows.starting import RunOptions, Submission
from orchestrator.store import lifecycle, results
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.queries import jobs, workflows
from orchestrator.store.queries.jobs import JobFilter
from protocol.library import Failure, Reply
from protocol.status import FAILURES, JobStatus, Reason, WorkflowState
from protocol.views import JobView, WorkflowView

_TAIL_LINES = 200


async def store_or_resume(
    store: Store,
    settings: Settings,
    submission: Submission,
    key: str | None,
    options: RunOptions | None,
) -> int:
    """Store the workflow, or find it by its key and give its unsuccessful jobs another try.

    With `options` it is started too, so that nothing is stored unless it can run.
    """

    def resume(db: Transaction) -> int:
        workflow_id, is_new = submitting.stored_once(db, settings, submission, key)
        if not is_new:
            again = [job.id for job in _unsuccessful(db, workflow_id)]
            lifecycle.reset_jobs(db, workflow_id, again, "its script ran again", time.time())
        if options:
            starting.start_in(db, settings, workflow_id, options)
        return workflow_id

    return await store.request(resume)


async def report(store: Store, settings: Settings, workflow_id: int, wanted: list[str]) -> Reply:
    """Return where the workflow stands: the wanted results, or else what went wrong first."""

    def read(db: Transaction) -> Reply | JobView:
        workflow = workflows.get(db, workflow_id)
        if not workflow.settled:
            return Reply(workflow_id, "running")
        if _has_unsuccessful_jobs(workflow):
            return min(_unsuccessful(db, workflow_id), key=_root_causes_first)
        if not workflow.complete or workflow.state is WorkflowState.PAUSED:
            why = f"its workflow is waiting. See `orch status {workflow_id}`"
            return Reply(workflow_id, "paused", failure=Failure([*wanted, ""][0], why, ""))
        ids = {name: jobs.find(db, f"name:{name}", workflow_id).id for name in wanted}
        values = {name: Raw(results.as_json(db, one) or "null") for name, one in ids.items()}
        return Reply(workflow_id, "completed", values)

    if isinstance(found := await store.read(read), Reply):
        return found
    lines = stderr_lines(found, _TAIL_LINES)
    lines = list(dropwhile(lambda line: "Traceback (most" not in line, lines)) or lines[-20:]
    failure = Failure(found.name, found.note or found.status, settings.scrubbed("\n".join(lines)))
    return Reply(workflow_id, "failed", failure=failure)


def _has_unsuccessful_jobs(workflow: WorkflowView) -> bool:
    return bool(workflow.failures or workflow.count(JobStatus.CANCELED, JobStatus.PENDING_FAILED))


def _unsuccessful(db: Transaction, workflow_id: int) -> list[JobView]:
    found = jobs.matching(db, JobFilter(workflow_id, (*FAILURES, JobStatus.CANCELED)))
    return [job for job in found if not job.allow_failure or job.job_status not in FAILURES]


def _root_causes_first(job: JobView) -> tuple[bool, bool]:
    """Return a sort key that puts failures first, and jobs canceled by a failure last."""
    return job.job_status is JobStatus.CANCELED, job.reason is Reason.DEPENDENCY_FAILED
