"""The records for runners and Slurm allocations: a runner's offer, and the views of both."""

from datetime import datetime
from enum import StrEnum
from typing import Annotated

from msgspec import Meta

from protocol.messages import Message
from protocol.views import View

_Name = Annotated[str, Meta(pattern=r"^[\w.:-]{1,200}$")]
_Count = Annotated[int, Meta(ge=1, lt=2**62)]


class Fault(StrEnum):
    """Why an allocation that has ended did no work."""

    REFUSED = "refused"  # sbatch did not take it.
    FAILED = "failed"  # It ended before any runner connected.
    UNREACHABLE = "unreachable"  # Its runners could not reach the server.
    IDLE = "idle"  # A runner connected, and finished no job.


class Offer(Message, frozen=True):
    """A runner's first message on each connection, which states the resources that it has.

    The runner then sends reports, and each is answered with orders.
    """

    id: _Name
    host: _Name
    cpus: _Count
    memory: _Count
    gpus: tuple[str, ...] = ()
    nodes: _Count = 1
    slots: _Count | None = None
    workflow_id: _Count | None = None
    allocation: _Name | None = None
    labels: tuple[str, ...] = ()  # As they were given with --label.


class RunnerView(View, frozen=True):
    """A runner: a process that connects to the server and runs jobs on its own host."""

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
    labels: tuple[str, ...] = ()
    set_aside: str | None = None  # Why its host gets no jobs, if it has been set aside.


class AllocationView(View, frozen=True):
    """A Slurm allocation that was requested for a workflow."""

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
    """A workflow action, and whether it has been executed."""

    id: int
    trigger_type: str
    action_type: str
    scheduler: str | None
    num_allocations: int | None
    watched_jobs: int
    executed: bool
    is_recovery: bool


class PlannedScheduler(View, frozen=True):
    """One kind of allocation in a Slurm plan, with its batch script."""

    name: str
    triggers: list[str]
    num_allocations: int
    partition: str | None
    walltime: str
    script: str


class SlurmPlan(View, frozen=True):
    """The Slurm allocations that are planned for a workflow."""

    id: int
    dry_run: bool
    schedulers: list[PlannedScheduler]
    allocations: list[AllocationView]  # The allocations that were requested immediately.

    def rejections(self) -> list[str]:
        """Return each distinct reason for which Slurm refused one of those."""
        refused = (one for one in self.allocations if one.state == "ended" and not one.slurm_job_id)
        return list(dict.fromkeys(one.note or "" for one in refused))


class Synced(View, frozen=True):
    """The ended allocations and orphaned jobs that a status sync found."""

    dry_run: bool
    allocations: list[int]  # Those that were found to have ended.
    jobs: list[str]  # Those that no runner is running any more.
