"""Hands workflows to the background supervisor."""

import hashlib

from msgspec import structs

from config.settings import Settings
from orchestrator.operations.daemons.supervisor import ensure_supervisor
from orchestrator.operations.workflows import starting
from orchestrator.operations.workflows.starting import RunOptions, Submission
from orchestrator.spec import additions
from orchestrator.spec.graph import Graph
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.queries import workflows
from protocol.errors import Conflict, InvalidInput, quoted
from protocol.recovery import Recovery
from protocol.views import WorkflowView

_LONGEST_KEY = 500


async def submit(
    store: Store,
    settings: Settings,
    workflow: Submission | int,
    options: RunOptions,
    key: str | None,
    starts: bool = True,
) -> WorkflowView:
    """Store a workflow and, if `starts` is set, start it under the background supervisor.

    `key` is an idempotency key: if it was used before, the earlier workflow is returned instead.
    Raises Conflict if that one is different.
    """
    options = structs.replace(options, inside=None)  # A job that does not wait lends no slots.

    def once(db: Transaction) -> WorkflowView:
        workflow_id, is_new = stored_once(db, settings, workflow, key)
        if starts and is_new:
            starting.start_in(db, settings, workflow_id, options)
        return workflows.get(db, workflow_id)

    submitted = await store.request(once)
    if starts:
        await ensure_supervisor(store)
    return submitted


def stored_once(
    db: Transaction, settings: Settings, workflow: Submission | int, key: str | None
) -> tuple[int, bool]:
    """Store a workflow unless its key has been used. Return its id, and whether the key is new.

    Raises Conflict if the key was used for something else.
    """
    if key is None:
        return starting.stored(db, workflow, settings), True
    if not 0 < len(key) <= _LONGEST_KEY:
        raise InvalidInput(f"A key has 1 to {_LONGEST_KEY} characters. Use another.")
    digest = None if isinstance(workflow, int) else _digest(workflow.graph)
    if not (earlier := workflows.with_key(db, key)):
        workflow_id = starting.stored(db, workflow, settings)
        workflows.remember_key(db, key, workflow_id, digest)
        return workflow_id, True
    is_same = workflows.digest_of_key(db, key) in (None, digest) if digest else workflow == earlier
    if not is_same:
        raise Conflict(
            f"The key {quoted(key)} belongs to workflow {earlier}, whose jobs or inputs are "
            "different. Use another key for this one."
        )
    return earlier, False


def _digest(graph: Graph) -> str:
    """Digest the graph as it was expanded, so that comments and layout make no difference."""
    return hashlib.sha256(additions.encode(structs.replace(graph, warnings=[]))).hexdigest()


async def hand_over(store: Store, recovery: Recovery) -> bool:
    """Return whether the recovery left work to run and, if so, ensure a supervisor is running."""
    if recovery.dry_run or (await store.read(workflows.get, recovery.workflow_id)).settled:
        return False
    await ensure_supervisor(store)
    return True
