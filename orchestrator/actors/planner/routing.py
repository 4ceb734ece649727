"""Decides which runners may run a queue's jobs."""

import shlex

from config.settings import Settings
from orchestrator.actors.machine import Machine
from orchestrator.store.cluster import runners
from orchestrator.store.db.rows import Transaction
from orchestrator.store.queries.queues import Queue
from protocol.cluster import Offer


def serves(db: Transaction, runner: Offer, queue: Queue) -> bool:
    """Return whether the runner may run the queue's jobs, once it has room for one."""
    machine = Machine(runner.cpus, runner.memory, runner.gpus, runner.slots, runner.nodes)
    return (
        _is_invited(runner, queue)
        and _has_labels(runner, queue)
        and not machine.shortfall(queue)
        and _is_of_its_scheduler(db, runner, queue)
    )


def lack_of_runners(db: Transaction, settings: Settings, queue: Queue, now: float) -> str | None:
    """Say that no runner has the jobs' labels, or that all which could run them are set aside."""
    is_for_runners = queue.on_slurm or queue.labels or settings.supervisor.local_slots == 0
    if queue.is_for_actions or queue.is_direct or not is_for_runners:
        return None
    present = runners.present(db)
    hosts = {one.host for one in present if serves(db, one, queue)}
    if hosts and hosts.issubset(runners.hosts_set_aside(db, now)):
        return f"the host {min(hosts)} is set aside: {runners.why_set_aside(db, now)[min(hosts)]}"
    if hosts or not queue.labels:
        return None
    labels = ", ".join(queue.needed_labels)
    labels = f"the labels {labels}" if len(queue.needed_labels) > 1 else f"the label {labels}"
    if any(_has_labels(one, queue) for one in present):
        return f"each runner with {labels} is too small, or serves another workflow"
    options = shlex.join(word for label in queue.needed_labels for word in ("--label", label))
    return f"no runner has {labels}. Start one with `orch runner {options}`"


def _has_labels(runner: Offer, queue: Queue) -> bool:
    """Return whether the runner has all the jobs' labels. One with labels takes no job without."""
    own = {label for given in runner.labels for label in given.split(",") if label}
    return own.issuperset(queue.needed_labels) if queue.labels else not own


def _is_invited(runner: Offer, queue: Queue) -> bool:
    if runner.workflow_id:
        return runner.workflow_id == queue.workflow_id
    return bool(queue.labels) or not queue.on_slurm  # No allocation has labels.


def _is_of_its_scheduler(db: Transaction, runner: Offer, queue: Queue) -> bool:
    """Return whether the runner is of the jobs' scheduler. One started by hand is held to none."""
    return not queue.scheduler or runners.scheduler_of(db, runner) in (None, queue.scheduler)
