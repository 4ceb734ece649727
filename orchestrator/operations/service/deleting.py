"""Deletes one workflow on request, once nothing runs for it or waits for it."""

import trio

from orchestrator.operations.service import old_worktrees
from orchestrator.operations.service.upkeep import remove_files
from orchestrator.operations.slurm import slurm
from orchestrator.operations.workflows import canceling
from orchestrator.store import cache
from orchestrator.store.cluster import allocations
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.queries import workflows
from orchestrator.store.service import upkeep
from protocol.errors import Conflict, some
from protocol.status import WorkflowState
from protocol.views import WorkflowView
from protocol.worktrees import Deleted

_SLURM_POLL = 2
_PATIENCE_SECS = 20


async def delete(
    store: Store,
    workflow_id: int,
    *,
    force: bool = False,
    with_logs: bool = False,
    in_background: bool = False,
) -> Deleted:
    """Delete a workflow with its jobs, events, cache entries and worktrees, as pruning does.

    With `force`, one that is still going is canceled first. `in_background` leaves it to the
    background supervisor to stop its jobs. Raises Conflict if it is still going, if another
    workflow waits for it, or if one of its worktrees holds work that is on no branch.
    """
    workflow = await store.read(_unawaited, workflow_id)
    if await store.read(_is_going, workflow):
        if not force:
            raise _still_going(workflow)
        await _stop(store, workflow_id, in_background)
    await _release_nodes(store, workflow_id)
    plan = await old_worktrees.plan(store, workflow_id, with_logs)
    if plan.keeping:
        reasons = (f"{one.path}: {one.kept_because}" for one in plan.keeping)
        raise Conflict("\n".join([f"Workflow {workflow_id} is kept for its worktree.", *reasons]))
    logs = await store.urgent_request(_delete, workflow_id)
    return Deleted(workflow_id, workflow.name, await remove_files(store, plan, logs, with_logs))


def _unawaited(db: Transaction, workflow_id: int) -> WorkflowView:
    """Return the workflow, or raise Conflict if deleting it would let others begin."""
    workflow = workflows.get(db, workflow_id)
    if workflow.state is not WorkflowState.DONE and (held := upkeep.waiting_for(db, workflow_id)):
        raise Conflict(
            f"Workflow {workflow_id} cannot be deleted while others wait for it to end: "
            f"{some([str(one) for one in held])}. Cancel those first, or let them begin with "
            f"`orch cancel {workflow_id}`."
        )
    return workflow


def _is_going(db: Transaction, workflow: WorkflowView) -> bool:
    return (
        workflow.state is WorkflowState.ACTIVE
        or upkeep.has_open_attempts(db, workflow.id)
        or allocations.count_live(db, workflow.id) > 0
    )


def _still_going(workflow: WorkflowView) -> Conflict:
    return Conflict(
        f"Workflow {workflow.id} ({workflow.name}) is still going. Wait for it or cancel it, or "
        f"cancel and delete it in one step: `orch delete {workflow.id} --force`."
    )


async def _stop(store: Store, workflow_id: int, in_background: bool) -> None:
    if not in_background:
        await canceling.cancel(store, workflow_id, force=True)
        return
    await canceling.cancel_soon(store, workflow_id, None, force=True)
    with trio.move_on_after(_PATIENCE_SECS):
        await canceling.until_stopped(store, workflow_id)
        return
    raise Conflict(f"Workflow {workflow_id} is canceled, but has not stopped yet. Try again soon.")


async def _release_nodes(store: Store, workflow_id: int) -> None:
    """Wait for its allocations to end, because their rows are all that lets them be canceled."""
    deadline = trio.current_time() + _PATIENCE_SECS
    while await store.read(allocations.live, workflow_id):
        if trio.current_time() > deadline:
            raise Conflict(
                f"Workflow {workflow_id} is kept until Slurm has ended its allocations. "
                f"See `orch slurm allocations {workflow_id}`, and try again soon."
            )
        await slurm.release(store, workflow_id)
        if await store.read(allocations.live, workflow_id):
            await trio.sleep(_SLURM_POLL)


def _delete(db: Transaction, workflow_id: int) -> list[str]:
    """Check again, since someone may have restarted it meanwhile. Return its logs' paths."""
    workflow = _unawaited(db, workflow_id)
    if _is_going(db, workflow) or allocations.live(db, workflow_id):
        raise _still_going(workflow)
    logs = upkeep.delete_workflow(db, workflow_id)
    upkeep.announce_deletion(db, workflow_id, workflow.name)
    cache.forget_unused_fingerprints(db)
    return logs
