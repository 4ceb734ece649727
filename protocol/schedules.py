"""The records for schedules and their windows, the times at which they fall due."""

from datetime import date, datetime
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, field

from protocol.prompts import Line
from protocol.runs import Work
from protocol.views import View

CatchUp = Literal["none", "latest", "all"]
Overlap = Literal["skip", "queue", "replace", "allow"]


# This is stored as JSON, so fields are only ever added.
class Schedule(Work, frozen=True, kw_only=True):
    """A single job or a workflow file to run on a cron expression, at an interval, or once."""

    name: Line
    cron: Line | None = None
    every: Line | None = None
    timezone: Line | None = None
    catch_up: CatchUp = "latest"
    overlap: Overlap = "skip"
    max_catch_up: Annotated[int, Meta(ge=1, le=1_000)] = 100
    workflow: Line | None = None
    paused: bool = False
    at: Line | None = None  # Given as an ISO time or HH:MM, and stored as an ISO time with offset.
    inputs: dict[str, Any] | None = None  # For the workflow file.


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
    done: bool = False  # It was to run once, and that time has been dealt with.


class ScheduleFailure(View, frozen=True):
    """A scheduled run that could not start, and the failed run that stands for it."""

    schedule: str
    scheduled_for: datetime
    error: str
    workflow_id: int
    job_id: int


class TriggerRequest(Struct, frozen=True, forbid_unknown_fields=True):
    """The inputs for one triggered run, which go over the schedule's own."""

    inputs: dict[str, Any] | None = None


class Triggered(View, frozen=True):
    """The run that was made by triggering a schedule."""

    schedule: str
    workflow_id: int
    job_id: int | None
    status: str


class BackfillRequest(Struct, frozen=True, forbid_unknown_fields=True):
    """The days to backfill, both included, in the schedule's time zone."""

    first_day: date = field(name="from")
    last_day: date = field(name="to")
    dry_run: bool = False


class BackfillRun(View, frozen=True):
    """The run that a backfill made for one window. A dry run gives no ids."""

    scheduled_for: datetime
    workflow_id: int | None
    job_id: int | None


class Backfill(View, frozen=True):
    """The runs that a backfill made, oldest first, and how many windows needed none."""

    schedule: str
    dry_run: bool
    runs: list[BackfillRun]
    already_run: int
