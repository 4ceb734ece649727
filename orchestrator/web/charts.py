"""Routes for the summaries behind the dashboard's charts."""

from typing import Annotated

from msgspec import Meta

from orchestrator.operations.workflows import charts
from orchestrator.web.api import Api
from orchestrator.web.routing import Id, Limit, Routes
from protocol.charts import Bucket, Span, Stage

route = Routes()


@route("GET", "/activity", scope="read")
async def get_activity(
    api: Api,
    bucket_secs: Annotated[int, Meta(ge=1, le=31 * 86_400)] = 60,
    buckets: Annotated[int, Meta(ge=1, le=1_000)] = 60,
) -> list[Bucket]:
    """Count the attempts that succeeded and failed in each time bucket up to now, oldest first."""
    return await charts.activity(api.store, bucket_secs, buckets)


@route("GET", "/workflows/{id}/stages", scope="read")
async def list_stages(api: Api, id: Id) -> list[Stage]:
    """Return a workflow's dependency graph, with each sweep folded into one node."""
    return await charts.stages(api.store, id)


@route("GET", "/workflows/{id}/timeline", scope="read")
async def get_timeline(api: Api, id: Id, limit: Limit = 200) -> list[Span]:
    """List the start and end times of a workflow's latest attempts, oldest first."""
    return await charts.timeline(api.store, id, limit)
