"""The route for the changes that a run made in its worktree."""

from typing import Annotated

from msgspec import Meta

from orchestrator.operations.prompts import diffs
from orchestrator.web.api import Api
from orchestrator.web.routing import Id, Routes
from protocol.worktrees import Diff

route = Routes()


@route("GET", "/jobs/{id}/diff", scope="admin")
async def get_diff(
    api: Api,
    id: Id,
    stat: bool = False,
    limit: Annotated[int, Meta(ge=1, le=8 * 2**20)] = 2**20,
) -> Diff:
    """Return what a run has changed in its worktree since its base commit.

    `stat` leaves out the patch. The patch and the list of files are each cut at `limit` bytes, and
    `truncated` says whether either was.
    """
    return await diffs.diff(api.store, f"id:{id}", None, stat, limit)
