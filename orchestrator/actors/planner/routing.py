"""Decides which runners may run a queue's jobs."""

from orchestrator.actors.machine import Machine
from orchestrator.store.cluster import runners
from orchestrator.store.db.rows import Transaction
from orchestrator.store.queries import queues
from orchestrator.store.queries.queues import Queue
from protocol.cluster import Offer


def serves(db: Transaction, runner: Offer, queue: Queue) -> bool:
    """Return whether the runner may run the queue's jobs, once it has room for one."""
    machine = Machine(runner.cpus, runner.memory, runner.gpus, runner.slots, runner.nodes)
    return (
        _is_invited(runner, queue)
        and has_labels(runner, queue)
        and not machine.shortfall(queue)
        and _is_of_its_scheduler(db, runner, queue)
    )


def has_labels(runner: Offer, queue: Queue) -> bool:
    """Return whether the runner has all the jobs' labels. One with labels takes no job without."""
    own = {label for given in runner.labels for label in given.split(",") if label}
    return own.issuperset(queue.needed_labels) if queue.labels else not own


def _is_invited(runner: Offer, queue: Queue) -> bool:
    if runner.workflow_id:
        return runner.workflow_id == queue.workflow_id
    return bool(queue.labels) or not queue.on_slurm  # No allocation has labels.


def _is_of_its_scheduler(db: Transaction, runner: Offer, queue: Queue) -> bool:
    """Return whether the runner's allocation is of the jobs' scheduler, or was planned for them.

    A runner that was started by hand has no scheduler, and is held to none.
    """
    if not (queue.scheduler and (own := runners.schedulers_of(db, runner))):
        return True
    return queue.scheduler in own or queues.planned_scheduler(db, queue.id) in own
