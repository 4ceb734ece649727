"""Writes the jobs that an attempt has added with `orch spawn`."""

from collections.abc import Callable, Iterator

import msgspec
from msgspec import Struct, structs

from orchestrator.spec.graph import Graph
from orchestrator.spec.schema import WorkflowSpec
from orchestrator.store import results
from orchestrator.store.db.rows import Transaction, listed, scalar, select
from orchestrator.store.graph import growth
from orchestrator.store.graph.writing import Graft, GraphWriter
from protocol.errors import quoted


class _Spawner(Struct, frozen=True):
    id: int
    workflow_id: int
    depth: int
    spec: str


def add_spawned(
    db: Transaction, job_id: int, graph: Graph, dependants: Callable[[], list[int]], now: float
) -> None:
    """Add the graph's jobs to the workflow of the job. Raises ValueError or InvalidInput.

    `dependants` gives the jobs that wait for the job, none of which the new ones may wait for.
    """
    sql = """SELECT j.id, j.workflow_id, j.depth, w.spec
        FROM jobs j JOIN workflows w ON w.id = j.workflow_id WHERE j.id = ?"""
    (spawner,) = select(db, _Spawner, sql, (job_id,))
    around = msgspec.json.decode(spawner.spec, type=WorkflowSpec)
    if spawner.depth >= (most := around.dynamic_jobs.max_iterations):
        raise ValueError(
            f"they would be {spawner.depth + 1:,} spawns deep, and dynamic_jobs.max_iterations is "
            f"{most:,}. End the loop sooner, or raise that."
        )
    growth.check_room(db, spawner.workflow_id, len(graph.jobs))
    written = [job.name for job in graph.jobs]
    names = dict(zip(written, growth.free_names(db, spawner.workflow_id, written), strict=True))
    outside: dict[str, list[int]] = {}
    for name in sorted({name for links in graph.links for name in links.outside}):
        names[name], outside[name] = _outside(db, spawner, name)
    waiting = set(dependants() if outside else ())
    for name, job_ids in outside.items():
        if not waiting.isdisjoint(job_ids):
            raise ValueError(f"they depend on {quoted(name)}, which waits for them. Remove that.")
    first = growth.next_job_id(db)
    graft = Graft(job_id, spawner.depth + 1, names, outside)
    GraphWriter(db, _within(around, graph), spawner.workflow_id, {}, graft).write(None, now)
    if graph.answer in written:
        results.forward(db, job_id, first + written.index(graph.answer))
    growth.recount(db, "added_by = ?", (job_id,))
    _join_barriers(db, job_id, list(range(first, first + len(written))))


def rejoin_barriers(db: Transaction, workflow_id: int) -> None:
    """After an edit, make whatever waits for a job wait again for the jobs that it spawned."""
    sql = """SELECT DISTINCT owner.id FROM jobs j JOIN jobs owner ON owner.id = j.added_by
        WHERE j.workflow_id = ? AND j.item IS NULL AND owner.added_by IS NULL"""
    for (owner_id,) in db.execute(sql, (workflow_id,)).fetchall():
        db.execute(
            """INSERT OR IGNORE INTO barrier_members SELECT added.value, m.barrier_id
            FROM barrier_members m JOIN barriers b ON b.id = m.barrier_id, json_each(?) added
            WHERE m.job_id = ? AND b.added_by IS NULL""",
            (listed(growth.descendants(db, [owner_id], through_copies=False)), owner_id),
        )


def _join_barriers(db: Transaction, job_id: int, added: list[int]) -> None:
    """Make whatever waits for the job wait for the added jobs too, except for their siblings."""
    chosen = """SELECT b.id FROM barrier_members m JOIN barriers b ON b.id = m.barrier_id
        WHERE m.job_id = :job AND b.added_by IS NOT :job"""
    given = {"job": job_id, "ids": listed(added), "n": len(added)}
    db.execute(
        f"""UPDATE barriers SET size = size + :n, unready = unready + :n,
            unfinished = unfinished + :n WHERE id IN ({chosen})""",
        given,
    )
    sql = f"""INSERT INTO barrier_members
        SELECT added.value, b.id FROM ({chosen}) b, json_each(:ids) added"""
    db.execute(sql, given)


def _outside(db: Transaction, spawner: _Spawner, name: str) -> tuple[str, list[int]]:
    """Return the real name of an outside dependency, and the jobs that waiting for it means.

    Of several jobs that were written with this name, the nearest to the spawner is meant.
    """
    line = list(_ancestry(db, spawner.id))
    found = db.execute(
        """SELECT id, name, added_by FROM jobs INDEXED BY jobs_by_name
        WHERE name >= :name AND name < :name || '~:' AND workflow_id = :id AND hook = ''
            AND (name = :name OR name > :name || '~') ORDER BY id DESC""",
        {"name": name, "id": spawner.workflow_id},
    ).fetchall()
    nearness = {owner: place for place, owner in enumerate([*line, None])}
    found = [row for row in found if row[1] == name or row[2] in nearness]
    if not found:
        raise ValueError(f"they depend on {quoted(name)}, which is no job of theirs or its own.")
    job_id, real, _ = min(found, key=lambda row: nearness.get(row[2], len(nearness)))
    added = [] if job_id in line else growth.descendants(db, [job_id], through_copies=False)
    return real, [job_id, *added]


def _ancestry(db: Transaction, job_id: int | None) -> Iterator[int]:
    while job_id is not None:
        yield job_id
        job_id = scalar(db, "SELECT added_by FROM jobs WHERE id = ?", (job_id,))


def _within(around: WorkflowSpec, graph: Graph) -> Graph:
    """Give the graph the workflow's settings beneath its own, and its `env` to each of its jobs."""
    keys = msgspec.to_builtins(around) | msgspec.to_builtins(graph.workflow)
    jobs = graph.jobs
    if env := graph.workflow.env:
        jobs = [structs.replace(job, env=env | (job.env or {})) for job in jobs]
    return structs.replace(graph, workflow=msgspec.convert(keys, WorkflowSpec), jobs=jobs)
