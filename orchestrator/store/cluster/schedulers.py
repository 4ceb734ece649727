"""Stores a workflow's Slurm schedulers and its `schedule_nodes` actions."""

import json
from collections import defaultdict

import msgspec

from orchestrator.slurm.planning import Group, Work
from orchestrator.spec.schema import Action, Scheduler
from orchestrator.store.db.rows import Transaction, as_json, column, insert, listed, scalar, select
from orchestrator.store.graph import growth
from protocol.cluster import ActionView
from protocol.status import NOT_FINAL, OUTSTANDING, UNREADY, JobStatus


def move_to_slurm(db: Transaction, workflow_id: int, profile: str | None) -> None:
    """Make the workflow's jobs run only in Slurm allocations."""
    sql = """UPDATE workflows SET on_slurm = 1, slurm_profile = coalesce(?, slurm_profile)
        WHERE id = ?"""
    db.execute(sql, (profile, workflow_id))


def profile_of(db: Transaction, workflow_id: int) -> str | None:
    name: str | None = scalar(
        db, "SELECT slurm_profile FROM workflows WHERE id = ?", (workflow_id,)
    )
    return name


def defaults_of(db: Transaction, workflow_id: int) -> dict[str, str]:
    """Return the workflow's `slurm_defaults`."""
    spec = scalar(db, "SELECT spec FROM workflows WHERE id = ?", (workflow_id,))
    return dict(json.loads(spec).get("slurm_defaults") or {})


def schedulers(db: Transaction, workflow_id: int) -> list[Scheduler]:
    specs = column(
        db, "SELECT spec FROM schedulers WHERE workflow_id = ? ORDER BY id", (workflow_id,)
    )
    return [msgspec.json.decode(spec, type=Scheduler) for spec in specs]


def own_schedulers(db: Transaction, workflow_id: int) -> list[Scheduler]:
    """Return the schedulers from the workflow's file."""
    sql = "SELECT spec FROM schedulers WHERE workflow_id = ? AND NOT is_planned ORDER BY id"
    return [msgspec.json.decode(spec, type=Scheduler) for spec in column(db, sql, (workflow_id,))]


def replace_own_schedulers(db: Transaction, workflow_id: int, own: list[Scheduler]) -> None:
    db.execute("DELETE FROM schedulers WHERE workflow_id = ? AND NOT is_planned", (workflow_id,))
    for scheduler in own:
        put_scheduler(db, workflow_id, scheduler)


def put_scheduler(
    db: Transaction,
    workflow_id: int,
    scheduler: Scheduler,
    is_planned: bool = False,
    stands_for: str | None = None,
) -> None:
    """Store a scheduler. Its allocations count as those of the one that it `stands_for`."""
    sql = """INSERT OR REPLACE INTO schedulers (workflow_id, name, spec, is_planned, stands_for)
        VALUES (?, ?, ?, ?, ?)"""
    db.execute(sql, (workflow_id, scheduler.name, as_json(scheduler), is_planned, stands_for))


def own_actions(db: Transaction, workflow_id: int) -> list[Action]:
    """Return the `schedule_nodes` actions from the workflow's file."""
    sql = """SELECT spec FROM actions
        WHERE workflow_id = ? AND action_type = 'schedule_nodes' AND NOT tops_up ORDER BY id"""
    return [msgspec.json.decode(spec, type=Action) for spec in column(db, sql, (workflow_id,))]


def drop_planned_actions(db: Transaction, workflow_id: int) -> None:
    """Delete the actions that earlier plans added, so that a new run does not fire them."""
    db.execute("DELETE FROM actions WHERE workflow_id = ? AND tops_up", (workflow_id,))


def actions(db: Transaction, workflow_id: int) -> list[ActionView]:
    return select(
        db,
        ActionView,
        """SELECT a.id, trigger_type, action_type, is_spent AS executed, is_recovery,
            json_extract(spec, '$.scheduler') AS scheduler, coalesce(b.size, 0) AS watched_jobs,
            CASE action_type WHEN 'schedule_nodes'
                THEN coalesce(json_extract(spec, '$.num_allocations'), 1) END AS num_allocations
        FROM actions a LEFT JOIN barriers b ON b.id = a.barrier_id
        WHERE a.workflow_id = ? ORDER BY a.id""",
        (workflow_id,),
    )


def waiting_actions(db: Transaction, workflow_id: int) -> list[Action]:
    """Return the `schedule_nodes` actions that have not fired yet."""
    sql = """SELECT spec FROM actions
        WHERE workflow_id = ? AND action_type = 'schedule_nodes' AND NOT is_spent ORDER BY id"""
    return [msgspec.json.decode(spec, type=Action) for spec in column(db, sql, (workflow_id,))]


def allocates_at_the_start(db: Transaction, workflow_id: int) -> bool:
    """Return whether an action will request an allocation as soon as the workflow starts."""
    sql = """SELECT 1 FROM actions a
        WHERE workflow_id = ? AND action_type = 'schedule_nodes' AND NOT is_spent AND (
            trigger_type LIKE '%start' OR trigger_type = 'on_jobs_ready' AND NOT EXISTS (
                SELECT 1 FROM barrier_members m JOIN jobs j ON j.id = m.job_id
                WHERE m.barrier_id = a.barrier_id AND j.barrier_id IS NOT NULL
            )
        )"""
    return bool(scalar(db, sql, (workflow_id,)))


def spend_actions(db: Transaction, workflow_id: int, trigger: str | None = None) -> None:
    """Mark `schedule_nodes` actions as fired: all of them, or those with this trigger."""
    sql = """UPDATE actions SET is_spent = 1 WHERE workflow_id = ?
        AND action_type = 'schedule_nodes' AND trigger_type = coalesce(?, trigger_type)"""
    db.execute(sql, (workflow_id, trigger))


def add_action(
    db: Transaction, workflow_id: int, action: Action, watched: list[int], is_recovery: bool
) -> None:
    """Add an action to a stored workflow. The `watched` jobs must not be ready yet."""
    barrier_id = None
    if watched:
        barrier_id = growth.add_barrier(db, workflow_id, len(watched))
        db.executemany(
            "INSERT INTO barrier_members VALUES (?, ?)", ((j, barrier_id) for j in watched)
        )
    insert(
        db,
        "actions",
        workflow_id=workflow_id,
        number=1 + len(actions(db, workflow_id)),
        trigger_type=action.trigger_type,
        action_type=action.action_type,
        barrier_id=barrier_id,
        is_recovery=is_recovery,
        tops_up=True,
        spec=as_json(action),
    )


def assign(db: Transaction, workflow_id: int, group: Group) -> None:
    """Move a group's jobs to its scheduler, with their live allocations unless it is deferred."""
    if group.is_bound:
        return
    chosen = {"name": group.scheduler.name, "ids": listed(group.job_ids), "id": workflow_id}
    among = "id IN (SELECT value FROM json_each(:ids))"
    db.execute(
        f"""UPDATE allocations SET scheduler = :name
        WHERE workflow_id = :id AND state != 'ended' AND NOT :is_deferred AND scheduler NOT IN (
            SELECT scheduler FROM queues WHERE workflow_id = :id AND scheduler IS NOT NULL
        ) AND scheduler IN (
            SELECT coalesce(json_extract(policy, '$.scheduler'), allocations.scheduler)
            FROM jobs WHERE {among}
        )""",
        chosen | {"is_deferred": group.is_deferred},
    )
    db.execute(
        f"UPDATE jobs SET policy = json_set(policy, '$.scheduler', :name) WHERE {among}", chosen
    )


def unfinished_work(db: Transaction, workflow_id: int) -> list[Work]:
    """Return the jobs that still have to run, with their resource needs and their blockers."""
    blockers = defaultdict(list)
    for barrier_id, job_id in db.execute(
        f"""SELECT m.barrier_id, j.id FROM jobs j JOIN barrier_members m ON m.job_id = j.id
        WHERE j.workflow_id = ? AND j.status {NOT_FINAL} AND NOT j.is_disabled""",
        (workflow_id,),
    ):
        blockers[barrier_id].append(job_id)
    rows = db.execute(
        f"""SELECT j.barrier_id, j.status {UNREADY}, j.id, j.name,
            coalesce(json_extract(policy, '$.resource_requirements'), 'default'),
            q.scheduler, q.num_cpus, q.memory, q.num_gpus, q.num_nodes,
            j.timeout_secs
        FROM jobs j JOIN queues q ON q.id = j.queue_id
        WHERE j.workflow_id = ? AND j.hook = '' AND j.status {OUTSTANDING}
            AND NOT j.is_disabled AND q.labels IS NULL ORDER BY j.id""",
        (workflow_id,),
    )
    return [Work(blockers[barrier] if waits else [], *row) for barrier, waits, *row in rows]


def ready_jobs(db: Transaction, workflow_id: int) -> tuple[int, int]:
    """Return how many jobs are waiting for a node, and how many of those are retries."""
    sql = f"""SELECT count(*), coalesce(sum(attempt_id > 1), 0) FROM jobs
        WHERE workflow_id = ? AND status = {JobStatus.READY} AND hook != 'action'"""
    ready, retries = db.execute(sql, (workflow_id,)).fetchone()
    return ready, retries


def has_wide_jobs(db: Transaction, workflow_id: int, name: str | None, nodes: int) -> bool:
    """Return whether a job that needs several nodes has yet to run in such an allocation."""
    sql = f"""SELECT 1 FROM queues q CROSS JOIN jobs j ON j.workflow_id = q.workflow_id
        WHERE q.workflow_id = :id AND q.num_nodes BETWEEN 2 AND :nodes AND j.queue_id = q.id
            AND coalesce(q.scheduler, :name) = :name AND j.status {OUTSTANDING}"""
    given = {"id": workflow_id, "nodes": nodes, "name": name}
    return bool(scalar(db, sql, given))
