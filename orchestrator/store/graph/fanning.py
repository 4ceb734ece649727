"""Writes the copies of a job that has `for_each`.

The copies take over the job's dependencies, and the job then waits for the copies. From then on the
graph is an ordinary one, so each copy is retried, reset and canceled like any other job.
"""

from collections.abc import Iterator, Sequence
from typing import Any
from uuid import uuid4

import msgspec
from msgspec import structs

from orchestrator.spec.conditions import read_condition
from orchestrator.spec.late_values import ITEMS, Filler, has_marks, result_paths, split_path
from orchestrator.store.db.rows import (
    Transaction,
    as_json,
    dictionaries,
    insert_many,
    scalar,
)
from orchestrator.store.graph import growth
from orchestrator.store.graph.definition import UPSERT_JOBS, UPSERT_TASK, JobDefinition
from orchestrator.store.graph.limits import queue_like
from orchestrator.store.graph.policy import JobPolicy, read_policy
from protocol.errors import InvalidInput, quoted

_COPIES = "SELECT id FROM jobs WHERE added_by = :id AND item IS NOT NULL"


def add_copies(db: Transaction, job_id: int, items: Sequence[Any]) -> int:
    """Add a copy of the job for each item, and return the barrier of the copies.

    Raises ValueError if an item does not fit the job's text.
    """
    original = _Original(db, job_id)
    workflow_id, size = original.row["workflow_id"], len(items)
    growth.check_room(db, workflow_id, size)
    names = growth.free_names(db, workflow_id, [f"{original.row['name']}.{n}" for n in range(size)])
    first = growth.next_job_id(db)
    original.write_copies(range(first, first + size), names, items)
    barrier_id = growth.add_barrier(db, workflow_id, size, job_id)
    sql = f"INSERT INTO barrier_members SELECT id, :barrier FROM ({_COPIES})"
    db.execute(sql, {"id": job_id, "barrier": barrier_id})
    return barrier_id


def rewrite_copies(db: Transaction, job_id: int) -> None:
    """Give a job's copies its edited definition, which has just been stored over its own."""
    sql = f"SELECT id, name, item FROM jobs WHERE id IN ({_COPIES}) ORDER BY id"
    ids, names, items = zip(*db.execute(sql, {"id": job_id}), strict=True)
    for table in ("job_files", "job_user_data", "job_prompts"):
        db.execute(f"DELETE FROM {table} WHERE job_id IN ({_COPIES})", {"id": job_id})
    original = _Original(db, job_id)
    try:
        original.write_copies(ids, names, list(map(msgspec.json.decode, items)))
    except ValueError as error:
        raise InvalidInput(f"job {quoted(original.row['name'])}: {error}") from None
    db.execute(
        """UPDATE jobs SET own_barrier_id = barrier_id,
            barrier_id = (SELECT id FROM barriers WHERE added_by = :id) WHERE id = :id""",
        {"id": job_id},
    )


def is_for_each_copy(condition: str | None) -> bool:
    """Return whether a job's condition is decided for each of its copies."""
    return bool(condition and read_condition(condition).reads_item)


class _Original:
    """A job with `for_each`, as the template of its copies."""

    def __init__(self, db: Transaction, job_id: int) -> None:
        self._db = db
        self._id = job_id
        self.row = next(dictionaries(db, "SELECT * FROM jobs WHERE id = ?", (job_id,)))
        self._task = db.execute(
            "SELECT agent, action, payload FROM tasks WHERE job_id = ?", (job_id,)
        ).fetchone()
        self._prompt = scalar(db, "SELECT text FROM job_prompts WHERE job_id = ?", (job_id,))

    def write_copies(self, ids: Sequence[int], names: Sequence[str], items: Sequence[Any]) -> None:
        db, workflow_id = self._db, self.row["workflow_id"]
        origin = self.row["triggered_by"], self.row["schedule"]
        rows = zip(ids, names, self._definitions(items), strict=True)
        insert_many(
            db,
            UPSERT_JOBS,
            (
                (job_id, workflow_id, name, *origin, *definition)
                for job_id, name, definition in rows
            ),
        )
        fillers = zip(ids, map(Filler.for_item, range(len(ids)), items), strict=True)
        if self._task:
            agent, action, stored = self._task
            payload = msgspec.json.decode(stored)
            db.executemany(
                UPSERT_TASK,
                ((i, str(uuid4()), agent, action, as_json(f.json(payload))) for i, f in fillers),
            )
        elif self._prompt is not None:
            texts = ((job_id, filler.text(self._prompt)) for job_id, filler in fillers)
            db.executemany("INSERT INTO job_prompts VALUES (?, ?)", texts)
        for table, key in (("job_files", "file_id"), ("job_user_data", "user_data_id")):
            db.execute(
                f"""INSERT INTO {table} SELECT copy.id, link.{key}, link.is_output
                FROM {table} link CROSS JOIN ({_COPIES}) copy WHERE link.job_id = :id""",
                {"id": self._id},
            )

    def _definitions(self, items: Sequence[Any]) -> Iterator[JobDefinition]:
        own = read_policy(self.row["policy"])
        policy = self._policy_of_copies(own)
        shared = JobDefinition(*(self.row[key] for key in JobDefinition._fields))._replace(
            policy=as_json(policy),
            first_hold=policy.first_hold,
            added_by=self._id,
            sweep=self.row["name"],
        )
        if own.max_parallel:
            group = {"group_id": self._id, "group_limit": own.max_parallel}
            queue_id = queue_like(self._db, self.row["queue_id"], **group)
            shared = shared._replace(queue_id=queue_id, is_gated=True)
        scripts = filter(None, (policy.invocation_script, policy.check))
        varies = has_marks(shared.policy) or any(map(ITEMS.in_shell.search, scripts))
        for index, item in enumerate(items):
            filler = Filler.for_item(index, item)
            try:
                filled = policy.filled(filler) if varies else policy
                yield shared._replace(
                    command=filled.command_of(shared.kind, shared.command, filler),
                    policy=as_json(filled) if varies else shared.policy,
                    item=as_json(item),
                )
            except ValueError as error:
                raise ValueError(f"for the item at index {index}: {error}") from None

    def _policy_of_copies(self, own: JobPolicy) -> JobPolicy:
        """Leave out what the job has settled for all of them, so that plain copies stay quick."""
        reads = read_condition(own.condition).reads if own.condition else {}
        keeps_condition = is_for_each_copy(own.condition) or reads.get("status")
        payload = self._task and msgspec.json.decode(self._task[2])
        paths = [
            *result_paths([self.row["command"], own.invocation_script, own.check], is_shell=True),
            *result_paths(
                [own.env, own.approval, own.args, own.kwargs, payload, self._prompt], is_shell=False
            ),
        ]
        sources = own.sources or {}
        used = {found[0] for path in paths if (found := split_path(path, sources))}
        if keeps_condition:
            used |= reads["results"] | reads["status"]
        return structs.replace(
            own,
            for_each=None,
            max_parallel=None,
            condition=own.condition if keeps_condition else None,
            sources={name: real for name, real in sources.items() if name in used} or None,
        )
