"""Requests Slurm allocations for a workflow as it needs them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import trio

from config.loading import LiveSettings
from orchestrator.actors.allocator import Allocator
from orchestrator.operations.daemons.supervisor import ensure_supervisor
from orchestrator.operations.slurm.slurm import (
    Choices,
    ensure_service,
    list_allocations,
    regenerate,
)
from orchestrator.slurm.commands import SlurmFailed
from orchestrator.store.cluster import allocations, schedulers, supplies
from orchestrator.store.db.database import Store
from orchestrator.store.queries import workflows
from protocol.cluster import AllocationView
from protocol.errors import WorkFailed

_MAX_UNUSED = 3


@dataclass(frozen=True)
class AutoSchedule:
    """Says when to request more: once `threshold` retries wait, `cooldown` seconds apart."""

    threshold: int
    cooldown: float


async def auto_schedule(
    store: Store,
    live: LiveSettings,
    workflow_id: int,
    rules: AutoSchedule,
    tell: Callable[[str], None],
) -> None:
    """Keep requesting allocations when ready jobs have none, or when retries pile up.

    Raise WorkFailed once several allocations in a row have ended without doing any work.
    """
    if not (await store.read(workflows.get, workflow_id)).on_slurm:
        return tell(f"Workflow {workflow_id} is not on Slurm, so there is nothing to schedule.")
    if await store.read(allocations.are_automatic, workflow_id):
        await _attend_supply(store, live, workflow_id)
    asked_at, first = -math.inf, len(await list_allocations(store, workflow_id))
    while True:
        try:
            await ensure_service(store, live.current())
            await Allocator(store, live.current()).sync(workflow_id, by_hand=False, dry_run=False)
            ready, retries = await store.read(schedulers.ready_jobs, workflow_id)
            known = await list_allocations(store, workflow_id)
            has_none = all(one.state == "ended" for one in known)
            is_piling_up = (
                retries >= rules.threshold and trio.current_time() - asked_at > rules.cooldown
            )
            if ready and (has_none or is_piling_up):
                _check_worth_asking(known[first:])
                asked_at = trio.current_time()
                plan = await regenerate(
                    store, live.current(), workflow_id, Choices(), True, not has_none
                )
                for one in plan.allocations:
                    tell(
                        f"Jobs are ready, so {one.scheduler} was asked for: {one.note or one.state}"
                    )
        except SlurmFailed as error:
            tell(f"The state of the allocations is unknown: {error}")
        await trio.sleep(live.current().slurm.poll_secs)


async def _attend_supply(store: Store, live: LiveSettings, workflow_id: int) -> None:
    """Keep a supervisor running for as long as it supplies the workflow. Raise if that stops."""
    while (supply := await store.read(supplies.get, workflow_id)).is_automatic:
        if supply.obstacle and not await store.read(allocations.count_live, workflow_id):
            raise WorkFailed(f"Workflow {workflow_id} cannot go on: {supply.obstacle}.")
        await ensure_supervisor(store)
        await trio.sleep(live.current().slurm.poll_secs)


def _check_worth_asking(own: list[AllocationView]) -> None:
    last = own[-_MAX_UNUSED:]
    if len(last) == _MAX_UNUSED and all(
        one.state == "ended" and not one.has_worked for one in last
    ):
        raise WorkFailed(
            f"The last {_MAX_UNUSED} allocations ended before they did any work, so no more "
            f"are asked for. Any logs are in slurm/ of the output folder. {last[-1].note}"
        )
