"""Routes for jobs, their attempts, logs, results and diffs."""

from typing import Annotated, Literal

import trio
from msgspec import Meta

from orchestrator import log_files
from orchestrator.operations.agents import tasks
from orchestrator.operations.prompts import diffs
from orchestrator.operations.recovery import retrying
from orchestrator.operations.workflows import canceling, logs, viewing
from orchestrator.operations.workflows.explaining import explain
from orchestrator.store.queries.jobs import JobFilter
from orchestrator.web.api import Api
from orchestrator.web.routing import Count, Id, Limit, Routes, Text
from protocol.agents import Result
from protocol.status import JobStatus, StatusLabel
from protocol.views import AttemptView, Explanation, HandlerView, JobPage, JobView, LogSlice
from protocol.worktrees import Diff

route = Routes()


@route("GET", "/jobs", scope="read", for_jobs=True)
async def list_jobs(
    api: Api,
    workflow_id: Id | None = None,
    status: tuple[StatusLabel, ...] = (),
    agent: Text | None = None,
    search: Annotated[str, Meta(max_length=1_000)] = "",
    cursor: Id | None = None,
    limit: Limit = 100,
) -> JobPage:
    """Return a page of jobs, newest first.

    `search` looks in names and commands. For the next page, pass `next_cursor` as `cursor`.
    """
    statuses = [JobStatus.named(one) for one in status]
    wanted = JobFilter(
        workflow_id,
        statuses,
        limit=limit + 1,
        past=cursor,
        newest_first=True,
        agent=agent,
        search=search,
    )
    found = await viewing.list_jobs(api.store, wanted)
    return JobPage(found[:limit], str(found[limit - 1].id) if len(found) > limit else None)


@route("GET", "/jobs/{id}", scope="read", for_jobs=True)
async def get_job(api: Api, id: Id) -> JobView:
    """Return a job, with the figures of its latest attempt."""
    return await viewing.job(api.store, f"id:{id}")


@route("GET", "/jobs/{id}/attempts", scope="read", for_jobs=True)
async def list_attempts(api: Api, id: Id) -> list[AttemptView]:
    """List a job's attempts, oldest first."""
    return await viewing.attempts(api.store, (await get_job(api, id)).id)


@route("GET", "/jobs/{id}/logs", scope="admin")
async def get_logs(
    api: Api,
    id: Id,
    attempt: Count | None = None,
    run: Count | None = None,
    stream: Literal["stdout", "stderr"] = "stdout",
    offset: Id = 0,
    limit: Annotated[int, Meta(ge=1, le=8 * log_files.CHUNK)] = log_files.CHUNK,
    tail: Count | None = None,
    clean: bool = False,
    raw: bool = False,
) -> LogSlice:
    """Return up to `limit` bytes of a job's output, from `offset` or from its last `tail` lines.

    To read on, pass `next_offset` as `offset`. `clean` removes escape sequences and redrawn lines.
    `raw` gives an AI tool's own stream in place of stdout, where there is one.
    """
    chosen = await logs.find_attempt(api.store, await get_job(api, id), attempt, run)
    return await trio.to_thread.run_sync(
        logs.read_part, chosen, stream == "stderr", offset, limit, tail, clean, raw
    )


@route("GET", "/jobs/{id}/why", scope="admin")
async def explain_job(api: Api, id: Id) -> Explanation:
    """Explain a job's status: what it is waiting for, or why it failed."""
    return await explain(api.store, api.settings, f"id:{id}")


@route("GET", "/jobs/{id}/result", scope="admin", for_jobs=True)
async def get_result(api: Api, id: Id) -> Result:
    """Return a job's result, as `data`."""
    return await tasks.result(api.store, f"id:{id}", None)


@route("POST", "/jobs/{id}/cancel", scope="admin")
async def cancel_job(api: Api, id: Id, force: bool = False) -> JobView:
    """Cancel a job and the jobs that depend on it, and return the job.

    Dependants that have `always: true` still run, unless `force` is set.
    """
    workflow_id = (await get_job(api, id)).workflow_id
    await canceling.cancel_soon(api.store, workflow_id, f"id:{id}", force=force)
    return await get_job(api, id)


@route("POST", "/jobs/{id}/retry/{run_id}", scope="admin")
async def retry_job(api: Api, id: Id, run_id: Id, max_retries: Id) -> JobView:
    """Reserve one more attempt of a running, failed or terminated job, and return the job."""
    return await retrying.retry(api.store, id, run_id, max_retries, in_background=True)


@route("GET", "/failure_handlers/{id}", scope="admin")
async def get_failure_handler(api: Api, id: Id) -> HandlerView:
    """Return a failure handler. As in Torc, its `rules` is JSON inside a string."""
    return await retrying.failure_handler(api.store, id)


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
