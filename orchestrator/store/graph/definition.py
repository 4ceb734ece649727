"""The columns that define a job, as against those that say how far it has come."""

from typing import NamedTuple

from protocol.status import WorkKind


class JobDefinition(NamedTuple):
    """Storing a workflow writes these columns, an edit replaces them, and `rerun` copies them."""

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


class QueueShape(NamedTuple):
    """What the jobs of one queue all ask for."""

    num_cpus: int
    memory: int
    num_gpus: int
    num_nodes: int
    agent: str | None
    circuit: str | None
    workspace: str | None
