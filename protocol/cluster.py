"""Runners and Slurm allocations: what a runner offers, and what the doors show."""

from datetime import datetime
from typing import Annotated

from msgspec import Meta

from protocol.messages import Message
from protocol.views import View

_Name = Annotated[str, Meta(pattern=r"^[\w.:-]{1,200}$")]
_Count = Annotated[int, Meta(ge=1, lt=2**62)]


class Offer(Message, frozen=True):
    """A runner's first message on each connection. Reports follow, and orders answer them."""

    id: _Name
    host: _Name
    cpus: _Count
    memory: _Count
    gpus: tuple[str, ...] = ()
    nodes: _Count = 1
    slots: _Count | None = None
    workflow_id: _Count | None = None
    allocation: _Name | None = None


class RunnerView(View, frozen=True):
    id: str
    host: str
    state: str
    cpus: int
    memory: int
    gpus: tuple[str, ...]
    nodes: int
    slots: int | None
    workflow_id: int | None
    allocation: str | None
    running_jobs: int
    last_seen: datetime


class AllocationView(View, frozen=True):
    id: int
    workflow_id: int
    scheduler: str
    state: str
    slurm_job_id: str | None
    tag: str
    has_worked: bool
    note: str | None
    created_at: datetime
    ended_at: datetime | None


class ActionView(View, frozen=True):
    id: int
    trigger_type: str
    action_type: str
    scheduler: str | None
    num_allocations: int | None
    watched_jobs: int
    executed: bool
    is_recovery: bool


class PlannedScheduler(View, frozen=True):
    name: str
    triggers: list[str]
    num_allocations: int
    partition: str | None
    walltime: str
    script: str


class SlurmPlan(View, frozen=True):
    id: int
    dry_run: bool
    schedulers: list[PlannedScheduler]
    allocations: list[AllocationView]  # Those that it asked for at once.


class Synced(View, frozen=True):
    dry_run: bool
    allocations: list[int]  # Those that were found to have ended.
    jobs: list[str]  # Those that no runner is running any more.
