"""Summaries that are meant to be drawn."""

from datetime import datetime
from typing import Any

from protocol.recovery import Group
from protocol.status import Cause
from protocol.views import View


class Bucket(View, frozen=True):
    """The attempts that ended in one stretch of time."""

    start: datetime
    succeeded: int
    failed: int


class Member(View, frozen=True):
    id: int
    name: str
    status: str


class Stage(View, frozen=True):
    """A node of the folded graph: one job, or many that are alike."""

    name: str
    total: int
    counts: dict[str, int]
    layer: int  # How many stages come before it.
    depends_on: list[int]  # Places in the list of stages.
    jobs: list[Member]  # A few, with those in trouble first.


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
    workflow_id: int
    name: str
    groups: list[Group]


class CircuitSettings(View, frozen=True):
    kind: str  # agent, profile or circuit
    settings: dict[str, Any]
