"""Cancels a workflow or a job, together with the allocations that it no longer needs."""

from orchestrator.operations.workflows import canceling
from orchestrator.store.db.database import Store
from protocol.views import WorkflowView


async def cancel_and_release(
    store: Store, workflow_id: int, job: str | None = None, force: bool = False
) -> WorkflowView:
    """Do as `canceling.cancel` does, and then give the workflow's unneeded nodes back to Slurm."""
    workflow = await canceling.cancel(store, workflow_id, job, force)
    if workflow.on_slurm:
        from orchestrator.operations.slurm import slurm  # It is slow to import.

        await slurm.release(store, workflow_id)
    return workflow
