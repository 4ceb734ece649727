"""Routes for runners and Slurm."""

import logging

import msgspec
import trio
from msgspec import Struct
from starlette.websockets import WebSocket, WebSocketDisconnect

from config.settings import Profile
from orchestrator.operations.slurm import runners, slurm
from orchestrator.store.service.lease import LeaseLost
from orchestrator.web.api import Api
from orchestrator.web.routing import Id, Routes, Text
from protocol.cluster import ActionView, AllocationView, Offer, RunnerView, SlurmPlan, Synced
from protocol.messages import Report

log = logging.getLogger(__name__)

route = Routes()


class Placement(Struct, forbid_unknown_fields=True):
    account: Text | None = None
    profile: Text | None = None
    dry_run: bool = False

    @property
    def choices(self) -> slurm.Choices:
        return slurm.Choices(self.account, self.profile, self.dry_run)


async def serve_runner(api: Api, websocket: WebSocket) -> None:
    """An offer, and then a report and its orders in turn."""
    await websocket.accept()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(_talk, api, websocket, nursery.cancel_scope)
        await api.stopping.wait()
        await websocket.close(1001)
        nursery.cancel_scope.cancel()
    websocket.scope["state"]["connection"].abort()


async def _talk(api: Api, websocket: WebSocket, connection: trio.CancelScope) -> None:
    try:
        offer = msgspec.json.decode(await websocket.receive_bytes(), type=Offer)
        async with runners.open_session(api.store, api.live_settings, offer) as answer:
            while True:
                report = msgspec.json.decode(await websocket.receive_bytes(), type=Report)
                await websocket.send_bytes(msgspec.json.encode(await answer(report)))
    except* (WebSocketDisconnect, LeaseLost, RuntimeError):
        pass
    except* (msgspec.DecodeError, KeyError, TypeError):
        log.warning("A runner sent a message that is not valid. Is it of another version?")
    connection.cancel()


@route("GET", "/runners")
async def list_runners(api: Api, all: bool = False) -> list[RunnerView]:
    """`all` adds those that have gone."""
    return await runners.list_runners(api.store, all)


@route("GET", "/slurm/profiles")
async def list_profiles(api: Api) -> dict[str, Profile]:
    """The partitions of each."""
    return await slurm.list_profiles(api.settings)


@route("GET", "/workflows/{id}/allocations")
async def list_allocations(api: Api, id: Id) -> list[AllocationView]:
    """Oldest first."""
    return await slurm.list_allocations(api.store, id)


@route("GET", "/workflows/{id}/actions")
async def list_actions(api: Api, id: Id) -> list[ActionView]:
    """With those that recovery added."""
    return await slurm.list_actions(api.store, id)


@route("POST", "/workflows/{id}/slurm/submit")
async def submit_to_slurm(api: Api, id: Id, body: Placement) -> SlurmPlan:
    """Start a workflow that was stored with start=false, in allocations."""
    return await slurm.submit(api.store, api.settings, id, body.choices, None)


@route("POST", "/workflows/{id}/slurm/regenerate")
async def regenerate(api: Api, id: Id, body: Placement, submit: bool = False) -> SlurmPlan:
    """Plan allocations for the unfinished jobs."""
    return await slurm.regenerate(api.store, api.settings, id, body.choices, submit)


@route("POST", "/workflows/{id}/sync_status")
async def sync_status(api: Api, id: Id, dry_run: bool = False) -> Synced:
    """Close allocations that have ended, and fail the jobs that no runner is running."""
    return await slurm.sync_status(api.store, api.settings, id, dry_run)
