"""Routes for schedules."""

from datetime import datetime
from typing import Annotated, Any

from msgspec import Meta, structs

from orchestrator.operations.schedules import backfilling, schedules
from orchestrator.web.api import Api
from orchestrator.web.routing import Limit, Routes, Text
from orchestrator.web.submitters import submitter_of
from protocol.schedules import (
    Backfill,
    BackfillRequest,
    Schedule,
    ScheduleView,
    Triggered,
    TriggerRequest,
    Window,
)

route = Routes()


@route("GET", "/schedules", scope="read")
async def list_schedules(api: Api) -> list[ScheduleView]:
    """List the schedules, sorted by name, each with its latest windows (times it was due)."""
    return await schedules.list_all(api.store)


@route("POST", "/schedules", 201, scope="admin")
async def add_schedule(api: Api, body: Schedule, cwd: Text | None = None) -> ScheduleView:
    """Store a schedule, and return it. `workflow` and `workspace` are full paths on the server."""
    given = structs.asdict(body)
    return await schedules.add(api.store, api.settings, given, submitter_of(api, cwd))


@route("POST", "/schedules/pause", scope="admin")
async def pause_all_schedules(api: Api) -> list[ScheduleView]:
    """Pause every schedule, and return those that were not paused already."""
    return await schedules.set_all_paused(api.store, True)


@route("POST", "/schedules/resume", scope="admin")
async def resume_all_schedules(api: Api) -> list[ScheduleView]:
    """Resume every paused schedule, and return those. Runs that fell due are not made up."""
    return await schedules.set_all_paused(api.store, False)


@route("GET", "/schedules/{name}", scope="read")
async def get_schedule(api: Api, name: Text) -> ScheduleView:
    """Return a schedule, with its latest windows (times it was due)."""
    return await schedules.get(api.store, name)


@route("PUT", "/schedules/{name}", scope="admin")
@route("PATCH", "/schedules/{name}", scope="admin")
async def edit_schedule(api: Api, name: Text, body: dict[str, Any]) -> ScheduleView:
    """Change the given keys of a schedule, and return it. A null resets a key to its default."""
    return await schedules.edit(api.store, api.settings, name, body)


@route("DELETE", "/schedules/{name}", scope="admin")
async def remove_schedule(api: Api, name: Text) -> ScheduleView:
    """Remove a schedule, and return it. A run that has already started continues."""
    return await schedules.remove(api.store, name)


@route("POST", "/schedules/{name}/pause", scope="admin")
async def pause_schedule(api: Api, name: Text) -> ScheduleView:
    """Pause a schedule, and return it. It makes no more runs until it is resumed."""
    return await schedules.set_paused(api.store, name, True)


@route("POST", "/schedules/{name}/resume", scope="admin")
async def resume_schedule(api: Api, name: Text) -> ScheduleView:
    """Resume a schedule, and return it. Runs that fell due during the pause are not made up."""
    return await schedules.set_paused(api.store, name, False)


_NO_INPUTS = TriggerRequest()


@route("POST", "/schedules/{name}/trigger", 201, scope="trigger")
async def trigger_schedule(api: Api, name: Text, body: TriggerRequest = _NO_INPUTS) -> Triggered:
    """Run a schedule's work now, even if it is paused, and return the new run's ids and status."""
    return await schedules.trigger(api.store, api.settings, name, "api", body.inputs)


@route("POST", "/schedules/{name}/backfill", scope="admin")
async def backfill_schedule(api: Api, name: Text, body: BackfillRequest) -> Backfill:
    """Run each window of the given days that has not run, and return the runs, oldest first."""
    return await backfilling.backfill(api.store, api.settings, name, body)


@route("GET", "/schedules/{name}/next", scope="read")
async def list_coming_times(
    api: Api, name: Text, count: Annotated[int, Meta(ge=1, le=1_000)] = 5
) -> list[datetime]:
    """List the next times at which a schedule is due, in its own time zone."""
    return await schedules.coming(api.store, name, count)


@route("GET", "/schedules/{name}/windows", scope="read")
async def list_windows(api: Api, name: Text, limit: Limit = 100) -> list[Window]:
    """List the times a schedule was due and what came of each, newest first, including skips."""
    return await schedules.list_windows(api.store, name, limit)
