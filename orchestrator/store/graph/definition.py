"""Lists the columns that define a job, as opposed to those that track its progress."""

from typing import NamedTuple

from protocol.status import Hold, WorkKind


class JobDefinition(NamedTuple):
    """The columns that storing a workflow writes, an edit replaces, and `rerun` copies."""

    kind: WorkKind
    command: str
    policy: str
    timeout_secs: float | None
    memory_limit: int | None
    is_gated: bool
    profile: str | None
    prompt: str | None
    queue_id: int | None
    handler_id: int | None
    # The rest is its place in its workflow. These defaults are those of a job that stands alone.
    barrier_id: int | None = None
    priority: int = 0
    is_disabled: bool = False
    cancel_on_failure: bool = True
    sweep: str | None = None
    is_always: bool = False
    allow_failure: bool = False
    first_hold: Hold | None = None
    added_by: int | None = None
    depth: int = 0
    item: str | None = None


# For `insert_many`. A job that exists gets the new definition, and keeps its progress.
UPSERT_JOBS = f"""INSERT INTO jobs
        (id, workflow_id, name, triggered_by, schedule, {", ".join(JobDefinition._fields)})
    VALUES {{}} ON CONFLICT (id)
    DO UPDATE SET {", ".join(f"{key} = excluded.{key}" for key in JobDefinition._fields)}"""
UPSERT_TASK = """INSERT INTO tasks (job_id, id, agent, action, payload) VALUES (?, ?, ?, ?, ?)
    ON CONFLICT (job_id) DO UPDATE
    SET agent = excluded.agent, action = excluded.action, payload = excluded.payload"""


class QueueShape(NamedTuple):
    """The resources and services that every job in one queue asks for."""

    num_cpus: int
    memory: int
    num_gpus: int
    num_nodes: int
    agent: str | None
    circuit: str | None
    workspace: str | None
    is_for_prompts: bool = False
    scheduler: str | None = None
    labels: str | None = None  # A sorted list, as JSON.
