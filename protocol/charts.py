"""The records behind the dashboard's charts."""

from datetime import datetime

from protocol.recovery import Group
from protocol.status import Cause
from protocol.views import View


class Bucket(View, frozen=True):
    """The number of attempts that succeeded and failed in one time interval."""

    start: datetime
    succeeded: int
    failed: int


class Member(View, frozen=True):
    """One of the jobs in a stage."""

    id: int
    name: str
    status: str
    reason: str | None = None


class Stage(View, frozen=True):
    """A node of a workflow's summarised graph: one job, or many similar jobs."""

    name: str
    total: int
    counts: dict[str, int]
    layer: int  # How many stages come before it.
    depends_on: list[int]  # Indexes into the list of stages.
    jobs: list[Member]  # A few, with those in trouble first.
    awaiting_approval: int = 0  # This and the next three are among `counts`, as in a workflow.
    allowed_failures: int = 0
    skipped: int = 0
    cached: int = 0
    is_fan_out: bool = False  # Its jobs are the copies that a `for_each` made.


class Span(View, frozen=True):
    """One attempt on a timeline."""

    job_id: int
    name: str
    attempt_id: int
    started_at: datetime
    ended_at: datetime | None
    cause: Cause | None
    runner: str | None


class Backlog(View, frozen=True):
    """A workflow's pending_failed jobs, grouped by similar errors."""

    workflow_id: int
    name: str
    groups: list[Group]
