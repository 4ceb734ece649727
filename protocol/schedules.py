"""The records for schedules and their windows, the times at which they fall due."""

from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta

from protocol.prompts import Line
from protocol.runs import Work
from protocol.views import View

CatchUp = Literal["none", "latest", "all"]
Overlap = Literal["skip", "queue", "replace", "allow"]


# This is stored as JSON, so fields are only ever added.
class Schedule(Work, frozen=True, kw_only=True):
    """A single job or a workflow file to run on a cron expression or at an interval."""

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
    """One time at which a schedule was due, and what became of its run."""

    scheduled_for: datetime
    status: str  # skipped, or how its run stands: queued, running, completed, failed and so on.
    note: str | None
    count: int  # Above 1 if this row also stands for earlier windows missed in a long outage.
    workflow_id: int | None
    job_id: int | None  # If the run is a single job.


class ScheduleView(Schedule, frozen=True, kw_only=True):
    """A stored schedule, with its coming times and its latest windows."""

    id: int
    created_at: datetime
    updated_at: datetime
    folder: str
    next_at: datetime | None
    coming: list[datetime]
    windows: list[Window]  # The latest few, newest first.


class ScheduleFailure(View, frozen=True):
    """A scheduled run that could not start, and the failed run that stands for it."""

    schedule: str
    scheduled_for: datetime
    error: str
    workflow_id: int
    job_id: int


class Triggered(View, frozen=True):
    """The run that was made by triggering a schedule."""

    schedule: str
    workflow_id: int
    job_id: int | None
    status: str
