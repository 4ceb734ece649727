"""Routes for the service as a whole."""

import time
from typing import Annotated, Any

import trio
from msgspec import Meta, Struct
from starlette.responses import Response

from config import passes
from orchestrator.operations.common import settings
from orchestrator.operations.daemons import supervisor
from orchestrator.operations.service import doctor, upkeep
from orchestrator.operations.workflows import viewing
from orchestrator.web.api import Api
from orchestrator.web.errors import json_response
from orchestrator.web.routing import Id, Limit, Routes, Text
from protocol.views import Backup, Diagnosis, Event, Pruned, SupervisorView

route = Routes(prefix="")

_PROMETHEUS = "text/plain; version=0.0.4; charset=utf-8"


class Liveness(Struct):
    status: str  # "ok", or "degraded" without a supervisor.
    supervisor_alive: bool


class Session(Struct):
    session: str


@route("POST", "/api/v1/sessions", 201)
async def open_session(api: Api) -> Session:
    """For a browser: what to send as the bearer for 30 days, so that it need not keep the token."""
    return Session(passes.issue(api.token, "session", time.time()))


@route("GET", "/health")
async def get_health(api: Api) -> Liveness:
    """Needs no token."""
    is_alive = (await supervisor.status(api.store)).running
    return Liveness("ok" if is_alive else "degraded", is_alive)


@route("GET", "/metrics", returns="text/plain")
async def get_metrics(api: Api) -> Response:
    """For Prometheus."""
    from orchestrator.operations.service.metrics import exposition  # Loaded only if it is scraped.

    return Response(await exposition(api.store, api.settings), media_type=_PROMETHEUS)


@route("GET", "/api/v1/events", returns=list[Event])
async def list_events(
    api: Api,
    after: Id = 0,
    workflow_id: Id | None = None,
    limit: Limit = 1_000,
    wait: Annotated[float, Meta(ge=0, le=20)] = 0,
) -> Response:
    """Oldest first, waiting up to `wait` seconds for one. X-Pruned-Through tells of a gap."""
    deadline = trio.current_time() + wait
    while True:
        seen = api.feed.latest
        events, gap = await viewing.events_or_gap(api.store, after, workflow_id, limit)
        if events or trio.current_time() >= deadline or api.stopping.is_set():
            return json_response(events, headers={"X-Pruned-Through": str(gap)} if gap else None)
        with trio.move_on_at(min(deadline, trio.current_time() + 1)):
            await api.feed.wait_past(seen)


@route("GET", "/api/v1/supervisor")
async def get_supervisor(api: Api) -> SupervisorView:
    """As `orch supervisor status`."""
    return await supervisor.status(api.store)


@route("POST", "/api/v1/supervisor/start")
async def start_supervisor(api: Api) -> SupervisorView:
    """Unless one is running."""
    return await supervisor.start(api.store)


@route("GET", "/api/v1/config")
async def get_config(api: Api) -> dict[str, Any]:
    """The settings in effect, with secrets masked."""
    return settings.effective(api.settings)


@route("GET", "/api/v1/doctor")
async def diagnose(api: Api) -> Diagnosis:
    """Checks the home folder, the lease, the settings, the agents and the disk."""
    return await doctor.diagnose(api.store.home)


@route("POST", "/api/v1/prune")
async def prune(api: Api, older_than: Text, logs: bool = False, dry_run: bool = False) -> Pruned:
    """Forget the workflows that ended longer ago than, say, 30d."""
    return await upkeep.prune(api.store, older_than, logs, dry_run)


@route("POST", "/api/v1/backups", 201)
async def back_up(api: Api) -> Backup:
    """Copy the database into backups/ in the home folder. It holds secrets, so it is not sent."""
    return await upkeep.back_up(api.store, None)
