"""Stores a validated graph as a new workflow, or as an edit of an existing one."""

import json
import os
from collections.abc import Mapping
from datetime import UTC, datetime

from msgspec import Struct

from config.settings import DefaultJob
from orchestrator.spec.graph import Graph
from orchestrator.store.db import text_index
from orchestrator.store.db.rows import Transaction, as_json, column, insert
from orchestrator.store.graph import (
    defaults,
    environments,
    fallbacks,
    fanning,
    growth,
    sources,
    spawning,
)
from orchestrator.store.graph.writing import Direct as Direct
from orchestrator.store.graph.writing import GraphWriter
from protocol.errors import Conflict, quoted
from protocol.runs import Trigger

_INPUTS_VARIABLE = "ORCH_INPUTS"
_LONGEST_INPUTS = 30_000


class Submitter(Struct, frozen=True):
    """The folder and environment that a workflow's jobs run in, and what triggered it."""

    folder: str
    output_dir: str
    # As config.withholding stores it. None means to use the supervisor's environment at launch.
    environment: Mapping[str, str | None] | None
    direct: Direct | None = None
    umask: int | None = None
    trigger: Trigger = "manual"
    is_one_off: bool = False
    schedule: str | None = None
    scheduled_for: int | None = None
    process_limits: str | None = None  # As config.process_limits gives them.


def create_workflow(
    db: Transaction,
    graph: Graph,
    submitter: Submitter,
    now: float,
    job_defaults: DefaultJob | None = None,
) -> int:
    """Store the graph as a new workflow, and return its id. A direct call takes no defaults."""
    kept = defaults.as_stored(job_defaults) if job_defaults and not submitter.direct else {}
    # A schedule follows a link to its folder, but each run stays where the link led at its start.
    pinned = os.path.realpath if submitter.schedule else str
    workflow_id = insert(
        db,
        "workflows",
        name=graph.workflow.name,
        spec=as_json(graph.workflow),
        folder=pinned(submitter.folder),
        output_dir=pinned(submitter.output_dir),
        umask=submitter.umask,
        process_limits=submitter.process_limits,
        is_direct=submitter.direct is not None,
        is_one_off=submitter.is_one_off,
        max_parallel=1 if submitter.is_one_off else None,  # So that it waits behind no sweep.
        triggered_by=submitter.trigger,
        schedule=submitter.schedule,
        scheduled_for=submitter.scheduled_for,
        job_defaults=as_json(kept),
        inputs=as_json(graph.inputs),
        created_at=now,
    )
    given, own = submitter.environment, _inputs_variable(graph)
    if submitter.scheduled_for:
        moment = datetime.fromtimestamp(submitter.scheduled_for, UTC)
        own["ORCH_SCHEDULED_FOR"] = f"{moment:%Y-%m-%dT%H:%M:%SZ}"
    # The standard encoder, because it keeps bytes of the environment that are not UTF-8.
    variables = json.dumps(environments.with_env(given or {}, graph.workflow.env or {}) | own)
    insert(db, "environments", workflow_id=workflow_id, inherits=given is None, variables=variables)
    sources.keep(db, workflow_id, graph.source)
    GraphWriter(db, graph, workflow_id, {}).write(submitter.direct, now)
    return workflow_id


def _inputs_variable(graph: Graph) -> dict[str, str]:
    """Return the variable that passes the workflow's inputs to the files that its jobs spawn."""
    inputs = as_json(graph.inputs)
    return {_INPUTS_VARIABLE: inputs} if graph.inputs and len(inputs) < _LONGEST_INPUTS else {}


def submitter_of(db: Transaction, workflow_id: int, trigger: Trigger) -> Submitter:
    """Return the Submitter for a new workflow that is to run where and how this one did."""
    folder, output_dir, umask, limits, spec, window, inherits, stored = db.execute(
        """SELECT folder, output_dir, umask, process_limits, spec, scheduled_for, inherits,
            variables
        FROM workflows JOIN environments ON workflow_id = id WHERE id = ?""",
        (workflow_id,),
    ).fetchone()
    variables = environments.without_env(json.loads(stored), json.loads(spec).get("env") or {})
    variables.pop(_INPUTS_VARIABLE, None)
    return Submitter(
        folder,
        output_dir,
        None if inherits else variables,
        umask=umask,
        trigger=trigger,
        scheduled_for=window,
        process_limits=limits,
    )


def rewrite_workflow(db: Transaction, workflow_id: int, graph: Graph, now: float) -> list[str]:
    """Replace a workflow's definition with the graph, and return the names of removed jobs.

    Jobs and user data are matched by name, and keep their ids. What a job has added stays with it.
    """
    own = {"id": workflow_id}
    old_spec, stored = db.execute(
        """SELECT spec, variables FROM workflows JOIN environments ON workflow_id = id
        WHERE id = :id""",
        own,
    ).fetchone()
    old_env = json.loads(old_spec).get("env") or {}
    variables = environments.without_env(json.loads(stored), old_env)
    variables.pop(_INPUTS_VARIABLE, None)
    variables = environments.with_env(variables, graph.workflow.env or {}) | _inputs_variable(graph)
    db.execute(
        "UPDATE environments SET variables = ? WHERE workflow_id = ?",
        (json.dumps(variables), workflow_id),
    )
    sql = "UPDATE workflows SET name = ?, spec = ?, inputs = ? WHERE id = ?"
    db.execute(
        sql, (graph.workflow.name, as_json(graph.workflow), as_json(graph.inputs), workflow_id)
    )
    sources.keep(db, workflow_id, graph.source)

    written = "FROM jobs WHERE workflow_id = :id AND hook = '' AND added_by IS NULL"
    known = dict(db.execute(f"SELECT name, id {written}", own))
    gone = sorted(known.keys() - {job.name for job in graph.jobs})
    owners = set(column(db, "SELECT DISTINCT added_by FROM jobs WHERE workflow_id = :id", own))
    for job_id in owners.intersection(known[name] for name in gone):
        growth.remove_added(db, job_id)
    new = [job.name for job in graph.jobs if job.name not in known]
    for name, free in zip(new, growth.free_names(db, workflow_id, new), strict=True):
        if name != free:
            raise Conflict(f"The workflow has added a job named {quoted(name)}. Use another name.")
    for table in ("actions", "schedulers"):
        db.execute(f"DELETE FROM {table} WHERE workflow_id = :id", own)
    for table in ("barriers", "files", "failure_handlers"):
        db.execute(f"DELETE FROM {table} WHERE workflow_id = :id AND added_by IS NULL", own)
    for table in ("job_user_data", "job_prompts"):
        db.execute(f"DELETE FROM {table} WHERE job_id IN (SELECT id {written})", own)
    db.executemany("DELETE FROM jobs WHERE id = ?", ((known[name],) for name in gone))
    with fallbacks.kept(db, workflow_id):
        GraphWriter(db, graph, workflow_id, known).write(None, now)
        for job_id in column(db, f"SELECT id {written} AND is_expanded", own):
            fanning.rewrite_copies(db, job_id)
    spawning.rejoin_barriers(db, workflow_id)
    text_index.refresh(db, workflow_id)
    db.execute(
        """DELETE FROM queues WHERE workflow_id = :id AND NOT is_for_actions
        AND id NOT IN (SELECT queue_id FROM jobs WHERE workflow_id = :id)""",
        own,
    )
    growth.recount(db, "workflow_id = :id", own)
    return gone
