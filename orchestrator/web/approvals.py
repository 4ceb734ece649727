"""Routes for the jobs that wait for a person's approval."""

from msgspec import Struct

from orchestrator.operations.workflows import approvals
from orchestrator.web.api import Api
from orchestrator.web.routing import Id, Routes, Text
from protocol.views import JobView

route = Routes()


class Decision(Struct, forbid_unknown_fields=True):
    """Who answers an approval, and any remark to record with the answer."""

    comment: str | None = None
    by: Text = "api"


@route("GET", "/approvals", scope="read")
async def list_approvals(api: Api, workflow_id: Id | None = None) -> list[JobView]:
    """List the jobs that await approval. A job's `note` is its question."""
    return await approvals.waiting(api.store, workflow_id)


@route("POST", "/jobs/{id}/approve", scope="admin")
async def approve_job(api: Api, id: Id, body: Decision) -> JobView:
    """Approve a job that awaits approval, and return it. The body may be empty."""
    return await approvals.answer(api.store, f"id:{id}", None, True, body.by, body.comment)


@route("POST", "/jobs/{id}/reject", scope="admin")
async def reject_job(api: Api, id: Id, body: Decision) -> JobView:
    """Reject a job that awaits approval, which fails it, and return it. The body may be empty."""
    return await approvals.answer(api.store, f"id:{id}", None, False, body.by, body.comment)
