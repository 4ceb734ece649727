"""Lists the jobs that wait for a person, and takes their answers."""

import time
from datetime import UTC, datetime

from orchestrator.operations.daemons.supervisor import ensure_supervisor
from orchestrator.operations.workflows import following
from orchestrator.store import lifecycle
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction, as_json
from orchestrator.store.queries import jobs, workflows
from protocol.errors import Conflict, InvalidInput, quoted
from protocol.status import Reason, WorkKind
from protocol.views import JobView

_LONGEST_TEXT = 4_000


async def waiting(store: Store, workflow_id: int | None) -> list[JobView]:
    """Return the jobs that await approval, in one workflow or in all. The note is the question."""
    if workflow_id is not None:
        await store.read(workflows.get, workflow_id)
    return await store.read(jobs.awaiting_approval, workflow_id)


async def answer(
    store: Store, job: str, workflow_id: int | None, is_approved: bool, by: str, comment: str | None
) -> JobView:
    """Approve or reject a job, and carry its workflow on. Raises Conflict if it cannot be."""
    if len(by) + len(comment or "") > _LONGEST_TEXT:
        raise InvalidInput(f"A comment has at most {_LONGEST_TEXT:,} characters. Shorten it.")

    def record(db: Transaction) -> tuple[JobView, bool]:
        now = time.time()
        with lifecycle.settling(db, now):  # Its time may have run out while no supervisor ran.
            found = _find(db, job, workflow_id)
        found = jobs.find(db, f"id:{found.id}")
        if found.reason is not Reason.AWAITING_APPROVAL:
            return found, False
        at = f"{datetime.fromtimestamp(now, UTC):%Y-%m-%dT%H:%M:%SZ}"
        result = as_json({"approved": is_approved, "by": by, "at": at, "comment": comment})
        verdict = f"{'approved' if is_approved else 'rejected'} by {by}"
        note = f"{verdict}: {comment}" if comment else verdict
        lifecycle.answer_approval(db, found.id, is_approved, note, result, now)
        return jobs.find(db, f"id:{found.id}"), True

    answered, was_waiting = await store.request(record)
    # An `orch run` may be about to exit, so only the background supervisor can be relied on.
    is_settled = (await store.read(workflows.get, answered.workflow_id)).settled
    if answered.kind is WorkKind.APPROVAL and not is_settled:
        await ensure_supervisor(store)
    elif was_waiting:
        await following.notify(store)
    if not was_waiting:
        raise _refusal(answered)
    return answered


def _find(db: Transaction, job: str, workflow_id: int | None) -> JobView:
    """Find the job. A bare name must not be taken for the latest of several that are waiting."""
    if workflow_id is not None:
        return jobs.find_surely(db, job, workflow_id)
    found = jobs.find(db, job)
    if found.name != job.removeprefix("name:"):
        return found
    named = [one for one in jobs.awaiting_approval(db, None) if one.name == found.name]
    if len(named) > 1:
        ids = ", ".join(str(one.workflow_id) for one in named)
        raise Conflict(f"{quoted(found.name)} is waiting in the workflows {ids}. Name one with -w.")
    return named[0] if named else found


def _refusal(job: JobView) -> Conflict:
    if job.kind is not WorkKind.APPROVAL:
        return Conflict(f"Job {quoted(job.name)} is no approval. See `orch approvals`.")
    state = f"{job.status}: {job.note}" if job.note else job.status
    return Conflict(
        f"Job {quoted(job.name)} is not waiting for an answer. It is {state}. "
        f"See `orch why {job.id}`."
    )
