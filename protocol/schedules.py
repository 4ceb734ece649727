"""Schedules, and what became of their windows."""

from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta

from protocol.prompts import Line
from protocol.runs import Work
from protocol.views import View

CatchUp = Literal["none", "latest", "all"]
Overlap = Literal["skip", "queue", "replace", "allow"]


class Schedule(Work, frozen=True, kw_only=True):
    """Its work may also be a workflow file. It is stored as JSON, so fields only grow."""

    name: Line
    cron: Line | None = None
    every: Line | None = None
    timezone: Line | None = None
    catch_up: CatchUp = "latest"
    overlap: Overlap = "skip"
    max_catch_up: Annotated[int, Meta(ge=1, le=1_000)] = 100
    workflow: Line | None = None
    paused: bool = False


class Window(View, frozen=True):
    scheduled_for: datetime
    status: str  # skipped, or how its run stands: queued, running, completed, failed and so on.
    note: str | None
    count: int  # One row stands for all the windows of a long absence that came before it.
    workflow_id: int | None
    job_id: int | None  # If the run is a single job.


class ScheduleView(Schedule, frozen=True, kw_only=True):
    id: int
    created_at: datetime
    updated_at: datetime
    folder: str
    next_at: datetime | None
    coming: list[datetime]
    windows: list[Window]  # The latest few, newest first.


class Triggered(View, frozen=True):
    schedule: str
    workflow_id: int
    job_id: int | None
    status: str
