"""Routes for the history, and for one-off runs."""

from typing import Annotated

from msgspec import Meta

from orchestrator.operations.workflows import canceling, one_offs, runs
from orchestrator.store.queries.runs import RunFilter
from orchestrator.web.api import Api
from orchestrator.web.routing import Count, Id, Limit, Routes, Text
from orchestrator.web.submitters import submitter_of
from protocol.runs import RunOrder, RunPage, RunRequest, RunStatus, RunView, Sample, Trigger

route = Routes()


@route("GET", "/runs", scope="read")
async def list_runs(
    api: Api,
    status: tuple[RunStatus, ...] = (),
    trigger: tuple[Trigger, ...] = (),
    profile: Text | None = None,
    prompt: Text | None = None,
    schedule: Text | None = None,
    agent: Text | None = None,
    workflow_id: Id | None = None,
    search: Annotated[str, Meta(max_length=1_000, pattern="^[^\\u0000]*$")] = "",
    since: Text | None = None,
    cursor: Id | None = None,
    limit: Limit = 100,
    sort: RunOrder | None = None,
) -> RunPage:
    """Return a page of the run history, which covers every job, newest first.

    `since` is an age or a time. `sort` gives another order, which a minus makes descending.
    For the next page, pass `next_cursor` as `cursor`.
    """
    names = profile, prompt, schedule, agent
    moment = runs.moment_of(since)
    wanted = RunFilter(status, trigger, *names, workflow_id, search, moment, cursor, limit, sort)
    return await runs.history(api.store, wanted)


@route("POST", "/runs", 201, scope="admin")
async def start_run(api: Api, body: RunRequest, cwd: Text | None = None) -> RunView:
    """Start a prompt, a command or a call to an agent, and return the run without waiting."""
    return await one_offs.begin(
        api.store, api.settings, body, submitter_of(api, cwd), in_background=True
    )


@route("GET", "/runs/{id}", scope="read")
async def get_run(api: Api, id: Id) -> RunView:
    """Return a run, with its full command and prompt. A run has the same id as its job."""
    return await runs.get(api.store, f"id:{id}")


@route("GET", "/runs/{id}/samples", scope="read")
async def list_samples(
    api: Api, id: Id, attempt: Count | None = None, run: Count | None = None, limit: Limit = 1_000
) -> list[Sample]:
    """List a run's CPU and memory use over time. Samples are merged to fit within `limit`."""
    return await runs.list_samples(api.store, id, attempt, run, limit)


@route("POST", "/runs/{id}/rerun", 201, scope="admin")
async def rerun(api: Api, id: Id, force: bool = False) -> RunView:
    """Start a new run with the same command, prompt, folder and environment, and return it.

    A job whose dependencies did not succeed is refused, unless `force` is set.
    """
    return await runs.rerun(api.store, api.settings, id, in_background=True, force=force)


@route("POST", "/runs/{id}/retry", scope="admin")
async def retry_run(api: Api, id: Id) -> RunView:
    """Give a run that did not succeed another attempt, and return the run."""
    return await runs.retry(api.store, id, in_background=True)


@route("POST", "/runs/{id}/kill", scope="admin")
async def kill_run(api: Api, id: Id) -> RunView:
    """Stop a run, and return it. Its status stays `running` until it has stopped."""
    await canceling.cancel_soon(api.store, (await get_run(api, id)).workflow_id, f"id:{id}")
    return await get_run(api, id)
