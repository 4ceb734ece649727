"""Writes the rows of a checked graph: jobs, queues, barriers, files, user data and actions."""

import os
from collections.abc import Iterator, Mapping
from itertools import count
from operator import attrgetter
from typing import Any
from uuid import uuid4

from msgspec import Struct, structs

from orchestrator.spec.graph import Graph, Places
from orchestrator.spec.late_values import unmarked
from orchestrator.spec.references import with_user_data_ids
from orchestrator.spec.schema import JobSpec, Resources, UserDataSpec
from orchestrator.store.db.rows import Transaction, as_json, insert, insert_many, scalar
from orchestrator.store.graph import defaults, growth
from orchestrator.store.graph.definition import UPSERT_JOBS, UPSERT_TASK, JobDefinition, QueueShape
from orchestrator.store.graph.policy import policy_for
from orchestrator.store.graph.prompting import Prompter
from protocol.status import WorkKind

_ORDINARY = Resources(name="default")
_all_but_name_and_command = attrgetter(*JobSpec.__struct_fields__[2:])


class Direct(Struct, frozen=True):
    """The correlation id and the context that a direct agent call gives to its plan."""

    correlation_id: str
    context: Any


class Graft(Struct, frozen=True):
    """Says how the graph that a job has spawned joins that job's workflow."""

    added_by: int | None = None
    depth: int = 0
    names: dict[str, str] = {}  # The real name of each job that the graph mentions.
    outside: dict[str, list[int]] = {}  # The jobs that each of its outside dependencies means.


class GraphWriter:
    """Writes one graph into one workflow. Jobs whose names are in `known` keep their ids."""

    def __init__(
        self,
        db: Transaction,
        graph: Graph,
        workflow_id: int,
        known: dict[str, int],
        graft: Graft | None = None,
    ) -> None:
        self._db = db
        self._graph = graph
        self._workflow_id = workflow_id
        self._graft = graft or Graft()
        self._queues: dict[QueueShape, int] = {}
        self._barriers: dict[object, tuple[int, list[int]]] = {}  # With their members' ids.
        self._prompts: dict[int, str] = {}
        sql = "SELECT folder, job_defaults, triggered_by, schedule FROM workflows WHERE id = ?"
        self._folder, job_defaults, *self._origin = db.execute(sql, (workflow_id,)).fetchone()
        self._defaults = defaults.combined(graph.workflow.job_defaults, job_defaults)
        fresh = count(growth.next_job_id(db))
        self._ids = [known.get(job.name) or next(fresh) for job in graph.jobs]

    def write(self, origin: Direct | None, now: float) -> None:
        """Insert or update all of the graph's rows."""
        graph = self._graph
        files = [self._add_named("files", file.name, path=file.path) for file in graph.files]
        records = [self._put_user_data(record, now) for record in graph.user_data]
        insert_many(
            self._db,
            UPSERT_JOBS,
            self._job_rows({r.name: i for r, i in zip(graph.user_data, records, strict=True)}),
        )
        self._db.executemany("INSERT INTO job_prompts VALUES (?, ?)", self._prompts.items())
        self._put_plan(origin or Direct(str(uuid4()), {}))
        self._link("files", files)
        self._link("user_data", records)
        for scheduler in graph.schedulers:
            self._add("schedulers", name=scheduler.name, spec=as_json(scheduler))
        self._add_actions()
        insert_many(
            self._db,
            "INSERT INTO barrier_members VALUES {}",
            (
                (job_id, barrier_id)
                for barrier_id, members in self._barriers.values()
                for job_id in members
            ),
        )

    def _put_user_data(self, record: UserDataSpec, now: float) -> int:
        """Insert or update a user data record, and return its id.

        A value that a job has set is kept, unless the value in the workflow file has changed.
        """
        data = as_json(record.data)
        sql = "SELECT id FROM user_data WHERE workflow_id = ? AND name = ?"
        if not (found := scalar(self._db, sql, (self._workflow_id, record.name))):
            columns = {"data": data, "as_written": data, "is_ephemeral": record.is_ephemeral}
            return self._add("user_data", name=record.name, updated_at=now, **columns)
        if self._graft.added_by:  # A spawned file shares the records that the workflow has.
            return int(found)
        self._db.execute(
            """UPDATE user_data SET data = :data, as_written = :data, updated_at = :now
            WHERE id = :id AND as_written != :data""",
            {"data": data, "now": now, "id": found},
        )
        sql = "UPDATE user_data SET is_ephemeral = ? WHERE id = ?"
        self._db.execute(sql, (record.is_ephemeral, found))
        return int(found)

    def _put_plan(self, origin: Direct) -> None:
        jobs = zip(self._ids, self._graph.jobs, strict=True)
        calls = {job_id: job for job_id, job in jobs if job.agent}
        if scalar(self._db, "SELECT 1 FROM plans WHERE workflow_id = ?", (self._workflow_id,)):
            commands = ((job_id,) for job_id in self._ids if job_id not in calls)
            self._db.executemany("DELETE FROM tasks WHERE job_id = ?", commands)
        elif calls:
            ids = {"id": str(uuid4()), "correlation_id": origin.correlation_id}
            self._add("plans", context=as_json(origin.context), **ids)
        self._db.executemany(
            UPSERT_TASK,
            (
                (
                    job_id,
                    str(uuid4()),
                    job.agent,
                    job.action,
                    as_json({} if job.payload is None else job.payload),
                )
                for job_id, job in calls.items()
            ),
        )

    def _add(self, table: str, **values: Any) -> int:
        return insert(self._db, table, workflow_id=self._workflow_id, **values)

    def _add_named(self, table: str, name: str, **values: Any) -> int:
        """Add a record whose name is unique in the workflow. A spawned one gets a prefix."""
        if not (owner := self._graft.added_by):
            return self._add(table, name=name, **values)
        return self._add(table, name=f"{self._ids[0]}/{name}", added_by=owner, **values)

    def _job_rows(self, user_data: Mapping[Any, int]) -> Iterator[tuple[Any, ...]]:
        graph = self._graph
        resources = {record.name: record for record in graph.resources}
        handlers = {
            one.name: (self._add_named("failure_handlers", one.name, rules=as_json(one.rules)), one)
            for one in graph.handlers
        }
        is_limited = graph.workflow.execution_config.limit_resources
        prompter = Prompter(self._db)
        graft = self._graft
        # The copies of a sweep mostly share a policy, so the last one is kept for reuse.
        last_basis, stored_policy, first_hold = None, "", None
        for place, (job, links) in enumerate(zip(graph.jobs, graph.links, strict=True)):
            retry, ai, variables = None, None, tuple[str, ...]()
            if user_data and job.invocation_script:
                script = with_user_data_ids(job.invocation_script, user_data)
                job = structs.replace(job, invocation_script=script)
            if user_data and job.check:
                job = structs.replace(job, check=with_user_data_ids(job.check, user_data))
            if job.kind is WorkKind.PROMPT:
                prompted = prompter.resolve(job)
                job, retry = prompted.job, prompted.retry
                ai, variables = prompted.ai, prompted.variables
                self._prompts[self._ids[place]] = prompted.text
            folder, workspace = self._folders(job)
            asked = resources.get(job.resource_requirements or "", _ORDINARY)
            if self._defaults:
                job = defaults.with_defaults(job, self._defaults, asked, retry)
            limits = asked if is_limited else _ORDINARY
            handler_id, handler = handlers.get(job.failure_handler or "", (None, None))
            data = as_json((job.args, job.kwargs, job.for_each))  # To Python, 1 == 1.0 == True.
            keys = _all_but_name_and_command(job)
            basis = keys, data, folder, retry, ai, variables, links.sources
            if basis != last_basis:
                sources = {name: graft.names.get(name, name) for name in links.sources}
                policy = policy_for(
                    job, graph.workflow, handler, folder, retry, sources, graph.inputs
                )
                if job.profile:
                    policy = structs.replace(policy, ai=ai, profile_variables=variables)
                last_basis, stored_policy, first_hold = basis, as_json(policy), policy.first_hold
            definition = JobDefinition(
                kind=job.kind,
                command=_command_of(job, user_data),
                policy=stored_policy,
                timeout_secs=min(filter(None, (job.timeout_secs, limits.runtime)), default=None),
                memory_limit=limits.memory or None,
                is_gated=bool(job.agent or job.circuit or workspace),
                profile=job.profile,
                prompt=job.prompt,
                queue_id=self._queue(asked, job, workspace),
                handler_id=handler_id,
                barrier_id=self._barrier(links.blockers, links.outside),
                priority=job.priority,
                is_disabled=job.disabled,
                cancel_on_failure=job.cancel_on_blocking_job_failure,
                sweep=graph.sweeps[place] if graph.sweeps else None,
                is_always=job.always,
                allow_failure=job.allow_failure,
                first_hold=first_hold,
                added_by=graft.added_by,
                depth=graft.depth,
            )
            yield (
                self._ids[place],
                self._workflow_id,
                graft.names.get(job.name, job.name),
                *self._origin,
                *definition,
            )

    def _folders(self, job: JobSpec) -> tuple[str | None, str | None]:
        """Return the job's own folder and the workspace that it needs exclusively, if any."""
        own = job.workspace and os.path.normpath(
            os.path.join(self._folder, os.path.expanduser(job.workspace))
        )
        is_alone = (job.profile or own) and not (job.share_workspace or job.worktree)
        return own, os.path.realpath(own or self._folder) if is_alone else None

    def _queue(self, asked: Resources, job: JobSpec, workspace: str | None) -> int:
        shape = QueueShape(
            asked.num_cpus,
            asked.memory,
            asked.num_gpus,
            asked.num_nodes,
            job.agent,
            job.circuit,
            workspace,
            job.kind is WorkKind.PROMPT,
            job.scheduler,
            as_json(sorted(set(job.labels))) if job.labels else None,
        )
        if shape not in self._queues:
            self._queues[shape] = self._add("queues", **shape._asdict())
        return self._queues[shape]

    def _barrier(self, members: Places, outside: tuple[str, ...] = ()) -> int | None:
        if not (members or outside):
            return None
        key = id(members), outside  # Jobs with the same blockers share one tuple.
        if key not in self._barriers:
            ids = [self._ids[place] for place in self._through_disabled(members)]
            ids += {job_id for name in outside for job_id in self._graft.outside[name]}
            owner = self._graft.added_by
            barrier_id = growth.add_barrier(self._db, self._workflow_id, len(ids), owner)
            self._barriers[key] = barrier_id, ids
        return self._barriers[key][0]

    def _through_disabled(self, members: Places) -> Places:
        """Return the members, plus the blockers of any that are disabled.

        A disabled job is final at once, so its dependants must wait for its blockers instead.
        """
        found, seen = list(members), set(members)
        for place in found:
            if self._graph.jobs[place].disabled:
                further = [one for one in self._graph.links[place].blockers if one not in seen]
                found += further
                seen.update(further)
        return tuple(found)

    def _link(self, kind: str, ids: list[int]) -> None:
        if ids:
            self._db.executemany(
                f"INSERT INTO job_{kind} VALUES (?, ?, ?)",
                (
                    (job_id, ids[place], is_output)
                    for job_id, links in zip(self._ids, self._graph.links, strict=True)
                    for is_output, way in enumerate(("input", "output"))
                    for place in getattr(links, f"{way}_{kind}")
                ),
            )

    def _add_actions(self) -> None:
        if self._graph.actions:
            self._add("queues", num_cpus=0, memory=0, num_gpus=0, num_nodes=1, is_for_actions=True)
        for number, (action, watched) in enumerate(self._graph.actions, start=1):
            self._add(
                "actions",
                number=number,
                trigger_type=action.trigger_type,
                action_type=action.action_type,
                barrier_id=self._barrier(watched),
                spec=as_json(action),
            )


def _command_of(job: JobSpec, user_data: Mapping[Any, int]) -> str:
    if job.approval:
        return unmarked(job.approval)
    return with_user_data_ids(job.what, user_data) if user_data else job.what
