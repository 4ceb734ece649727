"""Routes for runners and Slurm."""

import logging

import msgspec
import trio
from msgspec import Struct
from starlette.status import WS_1001_GOING_AWAY
from starlette.websockets import WebSocket, WebSocketDisconnect

from config.settings import Profile
from orchestrator.operations.slurm import runners, slurm
from orchestrator.operations.slurm.job_credentials import JobCredentials
from orchestrator.store.db.authors import author
from orchestrator.store.service.lease import LeaseLost
from orchestrator.web import permissions
from orchestrator.web.api import Api
from orchestrator.web.errors import Refused, error_response
from orchestrator.web.routing import Id, Routes, Text
from protocol.cluster import ActionView, AllocationView, Offer, RunnerView, SlurmPlan, Synced
from protocol.messages import Report

log = logging.getLogger(__name__)

route = Routes()


class Placement(Struct, forbid_unknown_fields=True):
    """What to plan allocations with. `auto_schedule` is on for a new workflow, unless false."""

    account: Text | None = None
    profile: Text | None = None
    dry_run: bool = False
    partition: Text | None = None
    qos: Text | None = None
    walltime: Text | None = None
    auto_schedule: bool | None = None

    @property
    def choices(self) -> slurm.Choices:
        return slurm.Choices(**msgspec.structs.asdict(self))


async def serve_runner(api: Api, websocket: WebSocket) -> None:
    """Serve a runner's websocket: read its offer, then answer each report with orders."""
    try:
        await permissions.authorize(api, websocket, "runner", for_jobs=False)
    except Refused as error:
        return await websocket.send_denial_response(error_response(error))
    author.set(None)  # The rounds that answer a runner are orch's own doing.
    await websocket.accept()
    async with trio.open_nursery() as nursery:

        async def stop_when_revoked() -> None:
            await permissions.wait_until_revoked(api)
            nursery.cancel_scope.cancel()

        nursery.start_soon(stop_when_revoked)
        nursery.start_soon(_exchange_messages, api, websocket, nursery.cancel_scope)
        await api.stopping.wait()
        await websocket.close(WS_1001_GOING_AWAY)
        nursery.cancel_scope.cancel()
    websocket.scope["state"]["connection"].abort()


async def _exchange_messages(api: Api, websocket: WebSocket, connection: trio.CancelScope) -> None:
    try:
        offer = msgspec.json.decode(await websocket.receive_bytes(), type=Offer)
        if (only := permissions.caller().workflow_id) is not None:
            offer = msgspec.structs.replace(offer, workflow_id=only)
        credentials = JobCredentials(api.store.home, offer.id, api.authenticator.secrets)
        async with runners.open_session(api.store, api.live_settings, offer) as answer:
            while True:
                report = msgspec.json.decode(await websocket.receive_bytes(), type=Report)
                await permissions.confirm(api)
                orders = credentials.add_to(await answer(report))
                await websocket.send_bytes(msgspec.json.encode(orders))
    except* (WebSocketDisconnect, LeaseLost, Refused, RuntimeError):
        pass
    except* (msgspec.DecodeError, KeyError, TypeError):
        log.warning("A runner sent a message that is not valid. Is it of another version?")
    connection.cancel()


@route("GET", "/runners", scope="read")
async def list_runners(api: Api, all: bool = False) -> list[RunnerView]:
    """List the runners. `all` includes those that have gone."""
    return await runners.list_runners(api.store, all)


@route("GET", "/slurm/profiles", scope="admin")
async def list_profiles(api: Api) -> dict[str, Profile]:
    """Return each Slurm cluster profile by name, with its partitions."""
    return await slurm.list_profiles(api.settings)


@route("GET", "/workflows/{id}/allocations", scope="read")
async def list_allocations(api: Api, id: Id) -> list[AllocationView]:
    """List a workflow's Slurm allocations, oldest first."""
    return await slurm.list_allocations(api.store, id)


@route("GET", "/workflows/{id}/actions", scope="read")
async def list_actions(api: Api, id: Id) -> list[ActionView]:
    """List a workflow's actions, including those that recovery added."""
    return await slurm.list_actions(api.store, id)


@route("POST", "/workflows/{id}/slurm/submit", scope="admin")
async def submit_to_slurm(
    api: Api, id: Id, body: Placement, after: Id | None = None, no_cache: bool = False
) -> SlurmPlan:
    """Run a workflow that was stored with start=false on Slurm, and return the allocation plan."""
    return await slurm.submit(
        api.store, api.settings, id, body.choices, None, after=after, no_cache=no_cache
    )


@route("POST", "/workflows/{id}/slurm/regenerate", scope="admin")
async def regenerate(api: Api, id: Id, body: Placement, submit: bool = False) -> SlurmPlan:
    """Plan Slurm allocations for a workflow's unfinished jobs, and return the plan.

    `submit` also submits them.
    """
    return await slurm.regenerate(api.store, api.settings, id, body.choices, submit)


@route("POST", "/workflows/{id}/sync_status", scope="admin")
async def sync_status(api: Api, id: Id, dry_run: bool = False) -> Synced:
    """Close allocations that have ended and fail jobs that no runner is running. Return both."""
    return await slurm.sync_status(api.store, api.settings, id, dry_run)
