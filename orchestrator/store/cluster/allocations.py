"""Stores Slurm allocations, from their request to their end."""

import secrets

import msgspec
from msgspec import Struct

from orchestrator.spec.schema import Action, Scheduler
from orchestrator.store.db.rows import Transaction, as_json, insert, listed, scalar, select
from protocol.cluster import AllocationView, Fault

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
    scheduler: str | None = None
    is_surplus: bool = False
    refusals: int = 0
    not_before: float | None = None
    created_at: float = 0
    slurm_state: str | None = None
    slurm_reason: str | None = None
    note: str | None = None

    @property
    def is_needless(self) -> bool:
        """Return whether it should not be submitted."""
        return self.is_unwanted or self.is_surplus

    @property
    def specs(self) -> tuple[Scheduler, Action]:
        decode = msgspec.json.decode
        return decode(self.scheduler_spec, type=Scheduler), decode(self.action_spec, type=Action)


def request(db: Transaction, workflow_id: int, action: Action, tops_up: bool, now: float) -> None:
    """Request an action's allocations. With `tops_up`, request only those that are missing."""
    sql = """SELECT spec, coalesce(stands_for, name) FROM schedulers
        WHERE workflow_id = ? AND name = ?"""
    if not (row := db.execute(sql, (workflow_id, action.scheduler)).fetchone()):
        return  # Its scheduler_type is local.
    spec, name = row
    has = count_live(db, workflow_id, name) if tops_up else 0
    for _ in range(min(action.num_allocations, MOST_AT_ONCE) - has):
        _insert(db, workflow_id, action, now, scheduler=name, scheduler_spec=spec)


def add(
    db: Transaction, workflow_id: int, scheduler: Scheduler, action: Action, now: float
) -> None:
    """Request one allocation for the supply."""
    own = {"scheduler": scheduler.name, "scheduler_spec": as_json(scheduler)}
    _insert(db, workflow_id, action, now, is_supplied=True, **own)


def _insert(db: Transaction, workflow_id: int, action: Action, now: float, **more: object) -> None:
    tag = f"orch-{workflow_id}-{secrets.token_hex(5)}"
    row = {"workflow_id": workflow_id, "tag": tag, "created_at": now, **more}
    insert(db, "allocations", action_spec=as_json(action), **row)


def mark_surplus(db: Transaction, allocation_ids: list[int]) -> None:
    """Have these allocations canceled, unless they start first."""
    sql = "UPDATE allocations SET is_surplus = 1 WHERE id IN (SELECT value FROM json_each(?))"
    db.execute(sql, (listed(allocation_ids),))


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
        WHERE id = ? AND state = ? AND submitter IS ? AND not_before IS ?"""
    given = process, seen.id, seen.state, seen.submitter, seen.not_before
    return bool(db.execute(sql, given).rowcount)


def unclaim(db: Transaction, allocation_id: int, note: str) -> None:
    """Put an allocation back to `requested`, after its submission was interrupted."""
    sql = "UPDATE allocations SET state = 'requested', note = ? WHERE id = ?"
    db.execute(sql, (note, allocation_id))


def postpone(db: Transaction, seen: Live, note: str, until: float) -> None:
    """Keep an allocation that sbatch cannot take yet, and hold back its scheduler's others too."""
    sql = "UPDATE allocations SET state = 'requested', refusals = refusals + 1 WHERE id = ?"
    db.execute(sql, (seen.id,))
    sql = """UPDATE allocations SET note = ?, not_before = ?
        WHERE workflow_id = ? AND scheduler = ? AND state = 'requested'"""
    db.execute(sql, (note, until, seen.workflow_id, seen.scheduler))


def observe(
    db: Transaction, allocation_id: int, state: str, reason: str | None, started_at: float | None
) -> None:
    """Record what squeue says of an allocation that has not ended."""
    note = f"Slurm says {state} ({reason})" if reason else None
    sql = """UPDATE allocations SET slurm_state = ?, slurm_reason = ?, note = ?, started_at = ?
        WHERE id = ? AND state != 'ended'"""
    db.execute(sql, (state, reason, note, started_at, allocation_id))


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


def end(
    db: Transaction,
    allocation_id: int,
    note: str,
    now: float,
    fault: Fault | None = None,
    slurm_state: str | None = None,
) -> None:
    """Mark the allocation as ended, unless it already is.

    The `fault` counts only if it did no work and was still wanted.
    """
    sql = """UPDATE allocations SET state = 'ended', note = ?, ended_at = ?, slurm_state = ?,
            fault = iif(has_worked OR is_unwanted OR is_surplus, NULL, ?)
        WHERE id = ? AND state != 'ended'"""
    db.execute(sql, (note, now, slurm_state, fault, allocation_id))


def ending_of(db: Transaction, runner_id: str | None) -> tuple[str | None, float] | None:
    """Return Slurm's last state for a runner's allocation, and when the runner was last heard."""
    sql = """SELECT a.slurm_state, r.last_seen FROM runners r
        JOIN allocations a ON a.tag = r.allocation WHERE r.id = ? AND a.state = 'ended'"""
    row: tuple[str | None, float] | None = db.execute(sql, (runner_id,)).fetchone()
    return row


def signs_of_change(db: Transaction, silent_since: float) -> list[tuple[object, ...]]:
    """Return a value that differs whenever Slurm is likely to have news of an allocation."""
    sql = """SELECT a.id, a.state, a.is_unwanted, a.is_surplus, a.slurm_state,
            r.id, r.state, r.last_seen < ?
        FROM allocations a LEFT JOIN runners r ON r.allocation = a.tag
        WHERE a.state != 'ended' ORDER BY a.id, r.id"""
    return db.execute(sql, (silent_since,)).fetchall()


def note_work(db: Transaction, tag: str) -> None:
    """Record that a job has run in the allocation."""
    db.execute("UPDATE allocations SET has_worked = 1 WHERE tag = ? AND NOT has_worked", (tag,))


def are_automatic(db: Transaction, workflow_id: int) -> bool:
    """Return whether the supervisor asks Slurm for the workflow's allocations as it needs them."""
    sql = "SELECT is_automatic FROM supplies WHERE workflow_id = ?"
    return bool(scalar(db, sql, (workflow_id,)))
