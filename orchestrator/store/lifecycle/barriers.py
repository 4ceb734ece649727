"""Moves on the jobs whose dependencies have all ended."""

from collections.abc import Collection

from orchestrator.store.db.conditions import IS_CLAIMED, STOPS_DEPENDANTS
from orchestrator.store.db.rows import Parameters, Transaction, listed
from orchestrator.store.lifecycle.claiming import mark_claimed
from orchestrator.store.lifecycle.transitions import Case, JobEvent, move_jobs
from protocol.errors import quoted
from protocol.status import Hold, JobStatus, Reason

_BLOCKED_BY = f"barrier_id = ? AND status = {JobStatus.BLOCKED} AND hold IS NOT '{Hold.APPROVAL}'"
# A job that is held for a decision looks at its dependencies by itself, once it is ready.
_FOLLOWS_THEM = f"{_BLOCKED_BY} AND NOT is_always AND hold IS NOT '{Hold.DECISION}'"
_PREFETCHED_BEHIND = f"barrier_id = ? AND status = {JobStatus.READY} AND {IS_CLAIMED}"
_IS_CLEAR = (
    "NOT EXISTS (SELECT 1 FROM barriers WHERE id = barrier_id AND unfinished + failed + skipped)"
)
_FIRST_STATUS = Case(
    (("is_disabled", JobStatus.DISABLED), (_IS_CLEAR, JobStatus.READY)), JobStatus.BLOCKED
)


def initialize(db: Transaction, where: str, parameters: Parameters) -> None:
    """Give the chosen jobs that are uninitialized their first status."""
    new = f"{where} AND status = {JobStatus.UNINITIALIZED}"
    move_jobs(db, JobEvent.INITIALIZE, _FIRST_STATUS, new, parameters, also="hold = first_hold")


def open_barriers(db: Transaction) -> None:
    """Release the jobs whose dependencies have all ended, or cancel or skip them as those were.

    That may complete further barriers, which is how a failure or a skip cascades.
    """
    due = "SELECT id, failed, skipped FROM barriers WHERE has_changed AND unfinished = 0"
    while barriers := db.execute(due).fetchall():
        for barrier_id, failed, skipped in barriers:
            db.execute("UPDATE barriers SET has_changed = 0 WHERE id = ?", (barrier_id,))
            if failed:
                note = why_canceled(db, barrier_id)
                cancel_dependants(db, f"{_FOLLOWS_THEM} AND cancel_on_failure", barrier_id, note)
            if skipped:
                skip(db, _FOLLOWS_THEM, barrier_id, why_skipped(db, barrier_id))
            move_jobs(db, JobEvent.UNBLOCK, JobStatus.READY, _BLOCKED_BY, (barrier_id,))
            mark_claimed(db, _PREFETCHED_BEHIND, (barrier_id,))


def cancel_dependants(db: Transaction, where: str, key: int, note: str | None) -> None:
    """Cancel the jobs that `where` selects, given `key`, because a dependency failed."""
    why = f"reason = '{Reason.DEPENDENCY_FAILED}', note = ?, hold = NULL"
    move_jobs(db, JobEvent.CANCEL_DEPENDANT, JobStatus.CANCELED, where, (note, key), also=why)


def skip(db: Transaction, where: str, key: int, note: str | None) -> None:
    """Skip the jobs that `where` selects, given `key`."""
    why = f"reason = '{Reason.SKIPPED}', note = ?, hold = NULL"
    move_jobs(db, JobEvent.SKIP, JobStatus.DISABLED, where, (note, key), also=why)


def why_canceled(db: Transaction, barrier_id: int, but: Collection[str] = ()) -> str | None:
    """Say which member cancels the barrier's dependants, if one does that `but` does not name."""
    if not (found := _member(db, barrier_id, STOPS_DEPENDANTS, but)):
        return None
    name, status = found
    ending = "failed" if status == JobStatus.FAILED else f"was {JobStatus(status).label}"
    return f"it depends on {quoted(name)}, which {ending}"


def why_skipped(db: Transaction, barrier_id: int, but: Collection[str] = ()) -> str | None:
    """Say which member of the barrier was skipped, if one was that `but` does not name."""
    found = _member(db, barrier_id, f"reason = '{Reason.SKIPPED}'", but)
    return found and f"it depends on {quoted(found[0])}, which was skipped"


def _member(
    db: Transaction, barrier_id: int, condition: str, but: Collection[str]
) -> tuple[str, int] | None:
    found: tuple[str, int] | None = db.execute(
        f"""SELECT j.name, j.status FROM barrier_members m JOIN jobs j ON j.id = m.job_id
        WHERE m.barrier_id = ? AND {condition} AND j.name NOT IN (SELECT value FROM json_each(?))
        LIMIT 1""",
        (barrier_id, listed(but)),
    ).fetchone()
    return found
