"""Routes for workflows and their user data."""

from collections.abc import Sequence
from typing import Any

from msgspec import Struct
from starlette.requests import Request

from orchestrator.operations.service import deleting
from orchestrator.operations.workflows import canceling, submitting, user_data, viewing
from orchestrator.operations.workflows.checking import listable, outline_of
from orchestrator.operations.workflows.starting import RunOptions, Submission
from orchestrator.store.queries.jobs import JobFilter
from orchestrator.web.api import Api
from orchestrator.web.routing import Count, Id, Limit, Routes, Text
from orchestrator.web.specs import parse_spec
from orchestrator.web.submitters import folder_of, submitter_of
from protocol.errors import InvalidInput
from protocol.status import JobStatus, StatusLabel
from protocol.views import JobView, Outline, UserData, WorkflowView
from protocol.worktrees import Deleted

route = Routes()


class Value(Struct, forbid_unknown_fields=True):
    """The new value of a user data record."""

    data: Any


@route("POST", "/workflows", 201, scope="admin")
async def submit_workflow(
    api: Api,
    request: Request,
    spec: bytes,
    cwd: Text | None = None,
    output_dir: Text = "output",
    max_parallel: Count | None = None,
    start: bool = True,
    input: Sequence[str] = (),
    after: Id | None = None,
    no_cache: bool = False,
) -> WorkflowView:
    """Store a workflow, start it unless start=false, and return it.

    Give its inputs as input=NAME=VALUE, or send {"spec": ..., "inputs": {...}} as the body.
    Repeating an Idempotency-Key header returns the same workflow instead of making another.
    """
    if not start and (after is not None or no_cache):
        raise InvalidInput("after and no_cache do not go with start=false. Give them to /start.")
    submitter = submitter_of(api, cwd, output_dir)
    submission = Submission(await parse_spec(request, spec, submitter.folder, input), submitter)
    key = request.headers.get("idempotency-key")
    options = RunOptions(max_parallel, after=after, no_cache=no_cache)
    return await submitting.submit(api.store, api.settings, submission, options, key, start)


@route("POST", "/validate", scope="admin")
async def validate_workflow(
    api: Api, request: Request, spec: bytes, cwd: Text | None = None, input: Sequence[str] = ()
) -> Outline:
    """Check a workflow without storing it, and return its jobs and any warnings."""
    return listable(outline_of(await parse_spec(request, spec, folder_of(api, cwd), input)))


@route("GET", "/workflows", scope="read")
async def list_workflows(
    api: Api,
    before: Id | None = None,
    limit: Limit = 1_000,
    all: bool = False,
    name: Text | None = None,
    search: Text | None = None,
) -> list[WorkflowView]:
    """List the workflows, newest first, or only those that have this `name`.

    `all` includes direct calls to agents and one-off runs. `search` looks in names, in ids written
    as #12, and in inputs written as name=value.
    """
    return await viewing.list_workflows(api.store, before, limit, all, name, search or "")


@route("GET", "/workflows/{id}", scope="read", for_jobs=True)
async def get_workflow(api: Api, id: Id) -> WorkflowView:
    """Return a workflow's state, and how many of its jobs have each status."""
    return await viewing.workflow(api.store, id)


@route("DELETE", "/workflows/{id}", scope="admin")
async def delete_workflow(api: Api, id: Id, force: bool = False, logs: bool = False) -> Deleted:
    """Delete a workflow, with its jobs, events and worktrees. `logs` deletes its log files too.

    One that is still going is refused, unless `force` is set, which cancels it first.
    """
    return await deleting.delete(api.store, id, force=force, with_logs=logs, in_background=True)


@route("GET", "/workflows/{id}/jobs", scope="read", for_jobs=True)
async def list_workflow_jobs(
    api: Api,
    id: Id,
    status: tuple[StatusLabel, ...] = (),
    hooks: bool = False,
    after: Id | None = None,
    limit: Limit | None = None,
) -> list[JobView]:
    """List a workflow's jobs, in the order of the workflow file."""
    wanted = JobFilter(id, [JobStatus.named(one) for one in status], hooks, limit, after)
    return await viewing.list_jobs(api.store, wanted)


@route("GET", "/workflows/{id}/graph", scope="read")
async def get_graph(api: Api, id: Id) -> Outline:
    """List each of a workflow's jobs, with the jobs that it depends on."""
    return listable(await viewing.outline(api.store, id))


@route("POST", "/workflows/{id}/start", scope="admin")
async def start_workflow(
    api: Api,
    id: Id,
    max_parallel: Count | None = None,
    after: Id | None = None,
    no_cache: bool = False,
    failed: bool = False,
) -> WorkflowView:
    """Start or resume a workflow, and return it. `failed` runs its unsuccessful jobs again."""
    options = RunOptions(max_parallel, after=after, no_cache=no_cache, reruns_failed=failed)
    return await submitting.submit(api.store, api.settings, id, options, None)


@route("POST", "/workflows/{id}/pause", scope="admin")
async def pause_workflow(api: Api, id: Id) -> WorkflowView:
    """Pause a workflow, and return it. Its running jobs are stopped, and /start resumes it."""
    await canceling.interrupt(api.store, id, at_once=False)
    return await viewing.workflow(api.store, id)


@route("POST", "/workflows/{id}/cancel", scope="admin")
async def cancel_workflow(api: Api, id: Id, force: bool = False) -> WorkflowView:
    """Cancel a workflow, and return it. Running jobs stay `running` until they have stopped.

    Jobs that have `always: true` still run, unless `force` is set.
    """
    await canceling.cancel_soon(api.store, id, None, force=force)
    return await viewing.workflow(api.store, id)


@route("GET", "/workflows/{id}/user_data", scope="admin", for_jobs=True)
async def list_user_data(api: Api, id: Id) -> list[UserData]:
    """List a workflow's user data: the values that its jobs pass to each other."""
    return await user_data.list_all(api.store, id)


@route("GET", "/user_data/{id}", scope="admin", for_jobs=True)
async def get_user_data(api: Api, id: Id) -> UserData:
    """Return one user data record."""
    return await user_data.get(api.store, str(id))


@route("PUT", "/user_data/{id}", scope="admin", for_jobs=True)
async def set_user_data(api: Api, id: Id, body: Value) -> UserData:
    """Replace the value of a user data record, and return the record."""
    return await user_data.put(api.store, str(id), body.data)
