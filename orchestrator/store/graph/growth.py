"""What fan-outs and spawns share: names, limits, barriers, and the removal of what they added."""

from collections.abc import Collection, Sequence
from itertools import count

from orchestrator.spec.limits import MAX_COPIES
from orchestrator.store.db.conditions import STOPS_DEPENDANTS
from orchestrator.store.db.rows import Parameters, Transaction, column, insert, listed, scalar
from protocol.status import NOT_FINAL, UNREADY, Cause, Hold, Reason

_LISTED = "IN (SELECT value FROM json_each(:ids))"


def next_job_id(db: Transaction) -> int:
    """Return the lowest id that no job has had, for a writer that needs ids before it inserts."""
    return 1 + int(scalar(db, "SELECT seq FROM sqlite_sequence WHERE name = 'jobs'") or 0)


def add_barrier(db: Transaction, workflow_id: int, size: int, added_by: int | None = None) -> int:
    """Add a barrier for `size` jobs that are not ready yet, and return its id."""
    counts = {"size": size, "unready": size, "unfinished": size}
    return insert(db, "barriers", workflow_id=workflow_id, added_by=added_by, **counts)


def check_room(db: Transaction, workflow_id: int, more: int) -> None:
    """Raise ValueError if this many more jobs would take the workflow past its limit."""
    sql = "SELECT total(n) FROM job_counts WHERE workflow_id = ? AND hook = ''"
    if scalar(db, sql, (workflow_id,)) + more > MAX_COPIES:
        raise ValueError(
            f"{more:,} more jobs would pass the limit of {MAX_COPIES:,} in a workflow. "
            "Give each job more of the work."
        )


def free_names(db: Transaction, workflow_id: int, wanted: Sequence[str]) -> list[str]:
    """Return the names, each with a suffix such as `~2` if the workflow has a job of that name."""
    named = "SELECT name FROM jobs INDEXED BY jobs_by_name WHERE workflow_id = :id AND hook = ''"
    given = {"id": workflow_id, "ids": listed(wanted)}
    if not (taken := set(column(db, f"{named} AND name {_LISTED}", given))):
        return list(wanted)
    own = set(wanted)

    def numbered(name: str) -> str:
        sql = f"{named} AND name > :name || '~' AND name < :name || '~:'"
        used = set(column(db, sql, {"id": workflow_id, "name": name}))
        tries = (f"{name}~{number}" for number in count(len(used) + 2))
        return next(one for one in tries if one not in used and one not in own)

    return [numbered(name) if name in taken else name for name in wanted]


def descendants(
    db: Transaction, job_ids: Collection[int], through_copies: bool = True
) -> list[int]:
    """Return the jobs that these have added, and the jobs that those have added, and so on."""
    return column(
        db,
        f"""WITH RECURSIVE added(id) AS (
            SELECT id FROM jobs WHERE added_by {_LISTED} AND (:copies OR item IS NULL)
            UNION SELECT j.id FROM added CROSS JOIN jobs j ON j.added_by = added.id
                WHERE :copies OR j.item IS NULL
        ) SELECT id FROM added ORDER BY id""",
        {"ids": listed(job_ids), "copies": through_copies},
    )


def recount(db: Transaction, where: str, parameters: Parameters) -> None:
    """Count the members of the chosen barriers afresh, after members were added or removed."""
    db.execute(
        f"""UPDATE barriers SET has_changed = 1, (size, unready, unfinished, failed, skipped) = (
            SELECT count(*), total(status {UNREADY} AND NOT is_expanded), total(status {NOT_FINAL}),
                total({STOPS_DEPENDANTS}), total(reason IS '{Reason.SKIPPED}')
            FROM barrier_members m JOIN jobs j ON j.id = m.job_id WHERE m.barrier_id = barriers.id
        ) WHERE {where}""",
        parameters,
    )


def remove_added(db: Transaction, owner_id: int) -> None:
    """Delete all that a job has added.

    A job with an open attempt is stopped and withdrawn instead. It holds its owner back, so that
    its replacement cannot run beside it.
    """
    added = descendants(db, [owner_id])
    chosen = {"ids": listed(added), "owner": owner_id}
    barriers = column(
        db, f"SELECT DISTINCT barrier_id FROM barrier_members WHERE job_id {_LISTED}", chosen
    )
    db.execute(f"DELETE FROM barrier_members WHERE job_id {_LISTED}", chosen)
    for table in ("barriers", "files", "failure_handlers"):
        db.execute(
            f"""DELETE FROM {table} WHERE (added_by = :owner OR added_by {_LISTED})
            AND workflow_id = (SELECT workflow_id FROM jobs WHERE id = :owner)""",
            chosen,
        )
    is_open = f"ended_at IS NULL AND job_id {_LISTED}"
    db.execute(f"UPDATE attempts SET stop = '{Cause.CANCELED}' WHERE {is_open}", chosen)
    # With a higher attempt_id, the open attempt counts as replaced, and its end changes nothing.
    db.execute(
        f"""UPDATE jobs SET hold = '{Hold.WITHDRAWN}', added_by = :owner, barrier_id = NULL,
            item = NULL, attempt_id = attempt_id + 1
        WHERE id IN (SELECT job_id FROM attempts WHERE {is_open})""",
        chosen,
    )
    db.execute(f"DELETE FROM jobs WHERE id {_LISTED} AND hold IS NOT '{Hold.WITHDRAWN}'", chosen)
    recount(db, f"id {_LISTED}", {"ids": listed(barriers)})
    _hold_behind_withdrawn(db, owner_id)


def remove_withdrawn(db: Transaction) -> bool:
    """Delete the withdrawn jobs that have stopped, and release the jobs that they held back.

    Return whether there were any.
    """
    stopped = f"""hold = '{Hold.WITHDRAWN}'
        AND NOT EXISTS (SELECT 1 FROM attempts WHERE job_id = jobs.id AND ended_at IS NULL)"""
    if owners := set(column(db, f"SELECT added_by FROM jobs WHERE {stopped}")):
        db.execute(f"DELETE FROM jobs WHERE {stopped}")
        for owner_id in owners:
            _hold_behind_withdrawn(db, owner_id)
    return bool(owners)


def _hold_behind_withdrawn(db: Transaction, owner_id: int) -> None:
    db.execute(
        f"""UPDATE jobs SET held_by = (
            SELECT min(id) FROM jobs WHERE added_by = :owner AND hold = '{Hold.WITHDRAWN}'
        ) WHERE id = :owner""",
        {"owner": owner_id},
    )
