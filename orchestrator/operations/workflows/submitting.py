"""Hands workflows to the background supervisor."""

from msgspec import structs

from config.settings import Settings
from orchestrator.operations.daemons.supervisor import ensure_supervisor
from orchestrator.operations.workflows import starting
from orchestrator.operations.workflows.starting import RunOptions, Submission
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.queries import workflows
from protocol.errors import InvalidInput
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
    """
    if key is not None and not 0 < len(key) <= _LONGEST_KEY:
        raise InvalidInput(f"A key has 1 to {_LONGEST_KEY} characters. Use another.")

    options = structs.replace(options, inside=None)  # A job that does not wait lends no slots.

    def once(db: Transaction) -> WorkflowView:
        if key and (earlier := workflows.with_key(db, key)):
            return workflows.get(db, earlier)
        workflow_id = starting.stored(db, workflow, settings)
        if key:
            workflows.remember_key(db, key, workflow_id)
        if starts:
            starting.start_in(db, settings, workflow_id, options)
        return workflows.get(db, workflow_id)

    submitted = await store.request(once)
    if starts:
        await ensure_supervisor(store)
    return submitted


async def hand_over(store: Store, recovery: Recovery) -> bool:
    """Return whether the recovery left work to run and, if so, ensure a supervisor is running."""
    if recovery.dry_run or (await store.read(workflows.get, recovery.workflow_id)).settled:
        return False
    await ensure_supervisor(store)
    return True
