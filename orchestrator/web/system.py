"""Routes for the service as a whole."""

from typing import Annotated, Any

import trio
from msgspec import Meta, Struct
from starlette.responses import Response

from orchestrator.operations.common import settings
from orchestrator.operations.daemons import supervisor
from orchestrator.operations.service import doctor, tokens, upkeep
from orchestrator.operations.workflows import viewing
from orchestrator.web import permissions
from orchestrator.web.api import Api
from orchestrator.web.errors import json_response
from orchestrator.web.routing import Id, Limit, Routes, Text
from protocol.access import TokenView
from protocol.errors import InvalidInput
from protocol.views import Backup, Diagnosis, Event, SupervisorView
from protocol.worktrees import PrunedWithWorktrees

route = Routes(prefix="")

_PROMETHEUS = "text/plain; version=0.0.4; charset=utf-8"


class Liveness(Struct):
    """The server's health: "ok", or "degraded" if no supervisor is running."""

    status: str
    supervisor_alive: bool


class Session(Struct):
    """A bearer credential for a browser."""

    session: str


@route("POST", "/api/v1/sessions", 201, scope="admin")
async def open_session(api: Api) -> Session:
    """Return a session that a browser sends as its bearer for 30 days, in place of the token."""
    return Session(await api.authenticator.open_session(permissions.caller()))


@route("DELETE", "/api/v1/sessions/current", scope="admin")
async def close_session(api: Api) -> TokenView:
    """Revoke the session that makes this request, and return it."""
    name = permissions.caller().token or ""
    if not name.startswith(tokens.SESSION_PREFIX):
        raise InvalidInput("This request was made with a token. End that with `orch token revoke`.")
    return await tokens.revoke(api.store, name)


@route("GET", "/health", scope="public")
async def get_health(api: Api) -> Liveness:
    """Report that the server is up, and whether a supervisor is running. No token is needed."""
    is_alive = (await supervisor.status(api.store)).running
    return Liveness("ok" if is_alive else "degraded", is_alive)


@route("GET", "/metrics", returns="text/plain", scope="read")
async def get_metrics(api: Api) -> Response:
    """Return metrics in the Prometheus text format."""
    from orchestrator.operations.service.metrics import exposition  # Loaded only if it is scraped.

    return Response(await exposition(api.store, api.settings), media_type=_PROMETHEUS)


@route("GET", "/api/v1/events", returns=list[Event], scope="read", for_jobs=True)
async def list_events(
    api: Api,
    after: Id = 0,
    workflow_id: Id | None = None,
    limit: Limit = 1_000,
    wait: Annotated[float, Meta(ge=0, le=20)] = 0,
) -> Response:
    """List the events after the id `after`, oldest first, waiting up to `wait` seconds for one.

    If some of them have been pruned, the X-Pruned-Through header gives the last pruned id.
    """
    deadline = trio.current_time() + wait
    while True:
        seen = api.feed.latest
        events, gap = await viewing.events_or_gap(api.store, after, workflow_id, limit)
        if events or trio.current_time() >= deadline or api.stopping.is_set():
            await permissions.confirm(api)
            return json_response(events, headers={"X-Pruned-Through": str(gap)} if gap else None)
        with trio.move_on_at(min(deadline, trio.current_time() + 1)):
            await api.feed.wait_past(seen)
        await permissions.confirm(api)


@route("GET", "/api/v1/supervisor", scope="read")
async def get_supervisor(api: Api) -> SupervisorView:
    """Return the supervisor's status, as `orch supervisor status` shows it."""
    return await supervisor.status(api.store)


@route("POST", "/api/v1/supervisor/start", scope="admin")
async def start_supervisor(api: Api) -> SupervisorView:
    """Start a supervisor unless one is running, and return its status."""
    return await supervisor.start(api.store)


@route("GET", "/api/v1/config", scope="admin")
async def get_config(api: Api) -> dict[str, Any]:
    """Return the settings in effect, with secrets masked."""
    return settings.effective(api.settings)


@route("GET", "/api/v1/doctor", scope="admin")
async def diagnose(api: Api) -> Diagnosis:
    """Check the home folder, lease, settings, agents and disk, and return each check's result."""
    return await doctor.diagnose(api.store.home)


@route("POST", "/api/v1/prune", scope="admin")
async def prune(
    api: Api, older_than: Text, logs: bool = False, dry_run: bool = False
) -> PrunedWithWorktrees:
    """Delete the workflows that ended more than `older_than` ago (30d, say). Return their ids."""
    return await upkeep.prune(api.store, older_than, logs, dry_run)


@route("POST", "/api/v1/backups", 201, scope="admin")
async def back_up(api: Api) -> Backup:
    """Copy the database into backups/ in the home folder, and return the copy's path and size.

    The copy holds secrets, so it is not sent.
    """
    return await upkeep.back_up(api.store, None)
