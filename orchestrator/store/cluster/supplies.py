"""Stores how a workflow gets its allocations, and measures what its jobs need."""

from collections import defaultdict
from collections.abc import Iterable
from statistics import fmean

import msgspec
from msgspec import Struct

from config.settings import Profile
from orchestrator.slurm.options import Room
from orchestrator.slurm.planning import Overrides, Site, Work
from orchestrator.slurm.profiles import Detected
from orchestrator.slurm.supply import Allocation, Demand
from orchestrator.spec.schema import Action, Scheduler
from orchestrator.store.cluster import schedulers
from orchestrator.store.db.rows import Transaction, as_json, column, dictionaries, scalar
from orchestrator.store.queries.queues import STARTABLE, Queue
from protocol.cluster import Fault, Offer
from protocol.status import Cause, JobStatus

_SAMPLE = 2_000  # No query here reads more rows than this, however large the workflow is.
_MEASURED = 50
_AS_STORED = [
    name for name in Allocation._fields if name not in ("spec", "action", "rooms", "fault")
]
# A recovery script runs where its job does.
_REQUIREMENTS = """coalesce(json_extract(
    coalesce((SELECT policy FROM jobs WHERE id = j.parent_id), j.policy), '$.resource_requirements'
), 'default')"""


class Supply(Struct, frozen=True):
    """What was chosen when a workflow was last submitted to Slurm."""

    is_automatic: bool = False
    overrides: Overrides = Overrides()
    partitions: tuple[Detected, ...] = ()
    obstacle: str | None = None


def get(db: Transaction, workflow_id: int) -> Supply:
    sql = """SELECT json_object('is_automatic', is_automatic, 'overrides', json(overrides),
        'partitions', json(partitions), 'obstacle', obstacle) FROM supplies WHERE workflow_id = ?"""
    return msgspec.json.decode(scalar(db, sql, (workflow_id,)) or "{}", type=Supply, strict=False)


def put(db: Transaction, workflow_id: int, supply: Supply) -> None:
    """Store the choices, and forget earlier faults, so that a supply that had stopped goes on."""
    db.execute(
        "INSERT OR REPLACE INTO supplies VALUES (?, ?, ?, ?, NULL)",
        (workflow_id, supply.is_automatic, as_json(supply.overrides), as_json(supply.partitions)),
    )
    db.execute("UPDATE allocations SET fault = NULL WHERE workflow_id = ?", (workflow_id,))


def note_obstacle(db: Transaction, workflow_id: int, obstacle: str | None) -> None:
    db.execute("UPDATE supplies SET obstacle = ? WHERE workflow_id = ?", (obstacle, workflow_id))


def automatic(db: Transaction) -> list[int]:
    """Return the active workflows that the supervisor keeps supplied, oldest first."""
    sql = """SELECT w.id FROM workflows w CROSS JOIN supplies s ON s.workflow_id = w.id
        WHERE w.state = 'active' AND s.is_automatic ORDER BY w.id"""
    return column(db, sql)


def site(db: Transaction, workflow_id: int) -> Site:
    """Return what the workflow's allocations are planned from."""
    supply = get(db, workflow_id)
    return Site(
        Profile(supply.partitions),
        {one.name or "": one for one in schedulers.own_schedulers(db, workflow_id)},
        schedulers.own_actions(db, workflow_id),
        schedulers.defaults_of(db, workflow_id),
        supply.overrides,
    )


def allocations_of(db: Transaction, workflow_id: int) -> list[Allocation]:
    """Return the allocations that jobs can count on and the last that ended, oldest first."""
    rooms: dict[str, dict[str, Room]] = defaultdict(dict)
    sql = """SELECT r.offer FROM allocations a JOIN runners r ON r.allocation = a.tag
        WHERE a.workflow_id = ? AND a.state != 'ended' AND (r.state != 'gone' OR NOT EXISTS (
            SELECT 1 FROM runners WHERE allocation = a.tag AND state != 'gone'
        )) ORDER BY r.last_seen"""
    for text in column(db, sql, (workflow_id,)):
        offer = msgspec.json.decode(text, type=Offer)
        room = Room(offer.cpus, offer.memory, len(offer.gpus), offer.nodes, offer.slots)
        rooms[offer.allocation or ""][offer.host] = room
    sql = f"""SELECT * FROM (
            SELECT *, row_number() OVER (PARTITION BY scheduler, state ORDER BY id DESC) AS place
            FROM allocations WHERE workflow_id = ? AND (state = 'ended'
                OR NOT is_unwanted AND (state = 'active' OR NOT is_surplus))
        ) WHERE state != 'ended' OR place <= {_MEASURED} ORDER BY id"""
    return [
        Allocation(
            spec=msgspec.json.decode(row["scheduler_spec"], type=Scheduler),
            action=msgspec.json.decode(row["action_spec"], type=Action),
            rooms=tuple(rooms[row["tag"]].values()),
            fault=Fault(row["fault"]) if row["fault"] else None,
            **{key: row[key] for key in _AS_STORED},
        )
        for row in dictionaries(db, sql, (workflow_id,))
    ]


def demands(db: Transaction, workflow_id: int, queues: Iterable[Queue], now: float) -> list[Demand]:
    """Return what the jobs need that could start now from these queues of the workflow."""
    found = [one for queue in queues for one in _ready(db, queue)]
    if not found:
        return []
    blocked = {
        (queue_id, name): count
        for queue_id, name, count in db.execute(
            f"""SELECT queue_id, {_REQUIREMENTS}, count(*) FROM (SELECT * FROM jobs
                WHERE workflow_id = ? AND status = {JobStatus.BLOCKED} LIMIT {_SAMPLE}
            ) j GROUP BY 1, 2""",
            (workflow_id,),
        )
    }
    running, ended = (
        _attempts(db, workflow_id, "IS NULL", now),
        _attempts(db, workflow_id, "> 0", now),
    )
    measured = []
    for queue, demand in found:
        key = queue.id, demand.job.requirements
        ages, durations = running[key], ended[key][:_MEASURED]
        most = min(queue.group_limit or _SAMPLE * _SAMPLE, queue.max_parallel or _SAMPLE * _SAMPLE)
        measured.append(
            demand._replace(
                ready=min(demand.ready, max(1, most - len(ages))),
                running=len(ages),
                blocked=blocked.get(key, 0),
                # A job that is still running takes at least as long as it has so far.
                seconds=max(fmean([s for _, s in one] or [0]) for one in (ages, durations)),
                claimed_at=max((claimed for claimed, _ in ages + durations), default=0),
            )
        )
    return measured


def _ready(db: Transaction, queue: Queue) -> list[tuple[Queue, Demand]]:
    if queue.needed_labels:  # Only a runner that someone starts has labels.
        return []
    rows = db.execute(
        f"""SELECT {_REQUIREMENTS}, min(id), min(name), count(*), max(timeout_secs),
            max(CASE WHEN last_cause = '{Cause.LOST}' AND timeout_secs IS NULL THEN (
                SELECT max(ended_at - started_at) FROM attempts WHERE job_id = j.id
            ) END)
        FROM (SELECT * FROM jobs WHERE queue_id = ? AND {STARTABLE} LIMIT {_SAMPLE}) j
        GROUP BY 1""",
        (queue.id,),
    )
    needs = queue.scheduler, queue.num_cpus, queue.memory, queue.num_gpus, queue.num_nodes
    return [
        (
            queue,
            Demand(Work([], job_id, name, group, *needs, runtime), count, cut_after=cut or 0),
        )
        for group, job_id, name, count, runtime, cut in rows
    ]


def _attempts(
    db: Transaction, workflow_id: int, end: str, now: float
) -> dict[tuple[int, str], list[tuple[float, float]]]:
    """Return when recent attempts were claimed and how long they ran, latest first."""
    found = defaultdict(list)
    index = "attempts_open" if end == "IS NULL" else "attempts_by_end"
    for queue_id, name, claimed_at, seconds in db.execute(
        f"""SELECT j.queue_id, {_REQUIREMENTS}, a.claimed_at,
            coalesce(coalesce(a.ended_at, :now) - a.started_at, 0)
        FROM (SELECT * FROM attempts INDEXED BY {index} WHERE ended_at {end}
            ORDER BY ended_at DESC LIMIT {_SAMPLE}
        ) a CROSS JOIN jobs j ON j.id = a.job_id
        WHERE j.workflow_id = :id ORDER BY a.ended_at DESC""",
        {"now": now, "id": workflow_id},
    ):
        found[queue_id, name].append((claimed_at, seconds))
    return found
