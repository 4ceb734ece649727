"""Stores Slurm allocations, from their request to their end."""

import secrets

import msgspec
from msgspec import Struct

from orchestrator.spec.schema import Action, Scheduler
from orchestrator.store.db.rows import Transaction, as_json, insert, scalar, select
from protocol.cluster import AllocationView

MOST_AT_ONCE = 1_000


class Live(Struct, frozen=True):
    """An allocation that has not ended."""

    id: int
    workflow_id: int
    tag: str
    state: str
    submitter: str | None
    slurm_job_id: str | None
    is_unwanted: bool
    scheduler_spec: str
    action_spec: str
    cluster: str | None = None  # Set if it was sent to a cluster by name, with --clusters.

    @property
    def specs(self) -> tuple[Scheduler, Action]:
        decode = msgspec.json.decode
        return decode(self.scheduler_spec, type=Scheduler), decode(self.action_spec, type=Action)


def request(db: Transaction, workflow_id: int, action: Action, tops_up: bool, now: float) -> None:
    """Request an action's allocations. With `tops_up`, request only those that are missing."""
    sql = "SELECT spec FROM schedulers WHERE workflow_id = ? AND name = ?"
    if not (spec := scalar(db, sql, (workflow_id, action.scheduler))):
        return  # Its scheduler_type is local.
    has = count_live(db, workflow_id, action.scheduler) if tops_up else 0
    for _ in range(min(action.num_allocations, MOST_AT_ONCE) - has):
        insert(
            db,
            "allocations",
            workflow_id=workflow_id,
            scheduler=action.scheduler,
            tag=f"orch-{workflow_id}-{secrets.token_hex(5)}",
            created_at=now,
            scheduler_spec=spec,
            action_spec=as_json(action),
        )


def count_live(db: Transaction, workflow_id: int, scheduler: str | None = None) -> int:
    """Count the workflow's allocations that are still wanted and have not ended."""
    sql = """SELECT count(*) FROM allocations WHERE workflow_id = ? AND state != 'ended'
        AND NOT is_unwanted AND scheduler = coalesce(?, scheduler)"""
    return int(scalar(db, sql, (workflow_id, scheduler)))


def live(db: Transaction, workflow_id: int | None) -> list[Live]:
    """Return the allocations that have not ended, of one workflow or of all."""
    sql = """SELECT * FROM allocations
        WHERE state != 'ended' AND workflow_id = coalesce(?, workflow_id)"""
    return select(db, Live, sql, (workflow_id,))


def of_workflow(db: Transaction, workflow_id: int) -> list[AllocationView]:
    sql = "SELECT * FROM allocations WHERE workflow_id = ? ORDER BY id"
    return select(db, AllocationView, sql, (workflow_id,))


def claim(db: Transaction, seen: Live, process: str) -> bool:
    """Claim the allocation for submission. If several processes race, only one gets True."""
    sql = """UPDATE allocations SET state = 'submitting', submitter = ?
        WHERE id = ? AND state = ? AND submitter IS ?"""
    return bool(db.execute(sql, (process, seen.id, seen.state, seen.submitter)).rowcount)


def unclaim(db: Transaction, allocation_id: int, note: str) -> None:
    """Put an allocation back to `requested`, after its submission was interrupted."""
    sql = "UPDATE allocations SET state = 'requested', note = ? WHERE id = ?"
    db.execute(sql, (note, allocation_id))


def submitted(
    db: Transaction, allocation_id: int, slurm_job_id: str, cluster: str | None = None
) -> None:
    """Record the Slurm job id. The allocation is active if a runner has already connected."""
    db.execute(
        """UPDATE allocations SET slurm_job_id = ?, cluster = ?, note = NULL, state = CASE
            WHEN tag IN (SELECT allocation FROM runners) THEN 'active' ELSE 'pending' END
        WHERE id = ?""",
        (slurm_job_id, cluster, allocation_id),
    )


def end(db: Transaction, allocation_id: int, note: str, now: float) -> None:
    """Mark the allocation as ended, unless it already is."""
    sql = """UPDATE allocations SET state = 'ended', note = ?, ended_at = ?
        WHERE id = ? AND state != 'ended'"""
    db.execute(sql, (note, now, allocation_id))


def note_work(db: Transaction, tag: str) -> None:
    """Record that a job has run in the allocation."""
    db.execute("UPDATE allocations SET has_worked = 1 WHERE tag = ? AND NOT has_worked", (tag,))
