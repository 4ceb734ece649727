"""Routes for recovery and triage."""

from collections.abc import Sequence

from msgspec import Struct
from starlette.requests import Request

from orchestrator.operations.recovery import recovering, resetting, triaging
from orchestrator.operations.workflows import viewing
from orchestrator.recovery.sizing import parse_limits
from orchestrator.store.queries.jobs import JobFilter
from orchestrator.web.api import Api
from orchestrator.web.routing import Count, Id, Limit, Routes, Text
from orchestrator.web.specs import parse_spec
from protocol.charts import Backlog
from protocol.errors import InvalidInput
from protocol.recovery import (
    Classification,
    Group,
    Recovery,
    RecoveryOptions,
    Reset,
    Resolution,
    Usage,
    VerdictView,
)

route = Routes()


class Verdicts(Struct, forbid_unknown_fields=True):
    """A batch of triage verdicts, and who made them."""

    classifications: list[Classification]
    dry_run: bool = False
    by: Text = "api"


class Resources(Struct, forbid_unknown_fields=True):
    """New limits for a job, such as 12g of memory or a runtime of PT2H."""

    memory: Text | None = None
    runtime: Text | None = None
    num_cpus: Count | None = None


@route("POST", "/workflows/{id}/reset_status", scope="admin")
async def reset_status(api: Api, id: Id, failed_only: bool = False, job: Id | None = None) -> Reset:
    """Reset a workflow's jobs so that they run again, and return the jobs that were reset.

    A workflow that had finished does not run until /start is called.
    """
    return await resetting.reset_status(
        api.store, id, failed_only, [] if job is None else [f"id:{job}"]
    )


@route("POST", "/workflows/{id}/reinitialize", scope="admin")
async def reinitialize(
    api: Api,
    request: Request,
    id: Id,
    spec: bytes,
    dry_run: bool = False,
    input: Sequence[str] = (),
) -> Reset:
    """Begin a new run of a workflow's out-of-date jobs, and return the jobs that were reset.

    The body is the edited workflow, or empty. It keeps its inputs, except those that are given.
    """
    if input and not spec:
        raise InvalidInput("input needs the workflow as the body, to fill its values in. Send it.")
    old = await viewing.workflow(api.store, id)
    graph = await parse_spec(request, spec, old.folder, input, old.inputs) if spec else None
    return await resetting.reinitialize(api.store, id, graph, dry_run)


@route("POST", "/workflows/{id}/recover", scope="admin")
async def recover(api: Api, id: Id, body: RecoveryOptions) -> Recovery:
    """Raise the limits of the jobs that hit them, and run those jobs again.

    The response lists the jobs that were retried and those that were left alone.
    """
    return await recovering.recover_in_background(api.store, api.live_settings, id, body)


@route("GET", "/workflows/{id}/triage", scope="admin")
async def triage(api: Api, id: Id) -> list[Group]:
    """List a workflow's pending_failed jobs, grouped by similar errors."""
    return await triaging.groups(api.store, api.settings, id)


@route("GET", "/triage", scope="admin")
async def triage_all(api: Api, limit: Limit = 50) -> list[Backlog]:
    """List the workflows with pending_failed jobs, newest first, each with its error groups."""
    return await triaging.backlogs(api.store, api.settings, limit)


@route("GET", "/workflows/{id}/verdicts", scope="admin")
async def list_verdicts(api: Api, id: Id) -> list[VerdictView]:
    """List a workflow's triage verdicts, each with the outcome of its retry."""
    return await triaging.history(api.store, id)


@route("POST", "/workflows/{id}/classify", scope="admin")
async def classify(api: Api, id: Id, body: Verdicts) -> list[Resolution]:
    """Retry or fail pending_failed jobs. Return each job's resolution, which may be a refusal."""
    judge = triaging.Judge(body.by)
    return await triaging.classify(
        api.store, api.settings, id, body.classifications, judge, body.dry_run
    )


@route("GET", "/workflows/{id}/usage", scope="read")
async def list_usage(
    api: Api, id: Id, after: Id | None = None, limit: Limit = 1_000
) -> list[Usage]:
    """List the resources that each of a workflow's jobs used, beside its limits."""
    return await recovering.usage(api.store, JobFilter(id, limit=limit, past=after))


@route("PUT", "/jobs/{id}/resources", scope="admin")
async def update_resources(api: Api, id: Id, body: Resources) -> Usage:
    """Change a job's limits for its next attempt, and return its usage and limits."""
    limits = parse_limits(body.memory, body.runtime, body.num_cpus)
    return await recovering.update_resources(api.store, id, limits)
