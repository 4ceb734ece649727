"""Keeps submitted workflows supplied with allocations.

All that it knows is in the database, so any supervisor carries on where the last one stopped.
"""

import logging
import math
import time

import trio

from config.loading import LiveSettings
from config.settings import Settings
from orchestrator.actors.planner.gates import Gates
from orchestrator.operations.daemons import server
from orchestrator.slurm import supply
from orchestrator.slurm.supply import Decision
from orchestrator.store.agents import health, standing
from orchestrator.store.cluster import allocations, supplies
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph import prompting
from orchestrator.store.queries import attempts, queues
from orchestrator.store.queries.queues import Queue
from protocol.errors import OrchError

log = logging.getLogger(__name__)

_TICK = 1.0
_IDLE_TICK = 2.0


async def run_supply(store: Store, live: LiveSettings) -> None:
    """Request allocations as jobs need them and keep a server running for them, until canceled."""
    last_error = ""
    while True:
        settings = live.current()
        try:
            if workflow_ids := await store.read(supplies.automatic):
                if await store.read(_decisions, settings, time.time(), None):
                    await store.write(top_up, settings, time.time())
                if await store.read(_has_allocations, workflow_ids):
                    await server.ensure(store, settings.server)
            last_error = ""
        except OrchError as error:
            if str(error) != last_error:
                log.error("Workflows on Slurm cannot be supplied: %s", last_error := str(error))
            await trio.sleep(settings.slurm.poll_secs)
            continue
        await trio.sleep(_TICK if workflow_ids else _IDLE_TICK)


def top_up(db: Transaction, settings: Settings, now: float, only: int | None = None) -> None:
    """Request the allocations that are needed now, and give up queued ones that are not."""
    for workflow_id, decision in _decisions(db, settings, now, only).items():
        for scheduler, action in decision.requests:
            allocations.add(db, workflow_id, scheduler, action, now)
        allocations.mark_surplus(db, decision.surplus)
        supplies.note_obstacle(db, workflow_id, decision.obstacle)


def _has_allocations(db: Transaction, workflow_ids: list[int]) -> bool:
    return any(allocations.count_live(db, one) for one in workflow_ids)


def _decisions(
    db: Transaction, settings: Settings, now: float, only: int | None
) -> dict[int, Decision]:
    """Return the decisions that change something, by workflow."""
    most = (settings.slurm.max_allocations or math.inf) - len(allocations.live(db, None))
    found, waiting = {}, _open_queues(db, settings, now)
    for workflow_id in supplies.automatic(db):
        if only not in (None, workflow_id):
            continue
        own = [queue for queue in waiting if queue.workflow_id == workflow_id]
        decision = supply.decide(
            supplies.demands(db, workflow_id, own, now),
            supplies.allocations_of(db, workflow_id),
            supplies.site(db, workflow_id),
            settings.slurm,
            now,
            most,
        )
        most -= len(decision.requests)
        if decision != Decision(obstacle=supplies.get(db, workflow_id).obstacle):
            found[workflow_id] = decision
    return found


def _open_queues(db: Transaction, settings: Settings, now: float) -> list[Queue]:
    """Return the queues whose jobs lack nothing but a node."""
    circuits, (counts, gated) = health.circuits(db), attempts.elsewhere(db, None)
    profiles = standing.of_profiles(db, circuits, now)
    settings = prompting.with_profiles(db, settings)
    gates = Gates(settings, circuits, {}, gated, now, "of a new allocation", lambda: profiles)
    return [
        queue
        for queue in queues.list_queues(db, ())
        if queue.on_slurm
        and queue.may_start
        and not queue.is_for_actions
        and counts.get(queue.workflow_id, 0) < (queue.max_parallel or math.inf)
        and not gates.obstacle(gates.diverted(queue))
    ]
