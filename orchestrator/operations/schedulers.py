"""Gives a workflow its schedulers, planned or from its file, inside a transaction."""

import math

from msgspec import structs

from config.settings import Profile
from orchestrator.actors.allocator import script_for
from orchestrator.slurm import planning, profiles
from orchestrator.spec.schema import Action, Scheduler
from orchestrator.store import allocations, scheduling
from orchestrator.store.rows import Transaction
from protocol.cluster import PlannedScheduler
from protocol.errors import InvalidInput, quoted
from protocol.units import format_duration


def plan_schedulers(
    db: Transaction,
    workflow_id: int,
    profile: Profile,
    account: str | None,
    is_recovery: bool,
    adds: bool,
) -> None:
    for group in planning.plan(scheduling.unfinished_work(db, workflow_id), profile, account):
        scheduling.put_scheduler(db, workflow_id, group.scheduler)
        scheduling.assign(db, workflow_id, group)
        count = group.num_allocations
        if adds and not group.is_deferred:
            count += allocations.count_live(db, workflow_id, group.scheduler.name)
        for watched in group.waves if group.is_deferred else [[]]:
            action = Action(
                "on_jobs_ready" if watched else "on_workflow_start",
                "schedule_nodes",
                scheduler=group.scheduler.name,
                num_allocations=count,
            )
            scheduling.add_action(db, workflow_id, action, watched, is_recovery)


def adopt_schedulers(db: Transaction, workflow_id: int, account: str | None) -> None:
    has_actions = bool(scheduling.waiting_actions(db, workflow_id))
    walltimes: dict[str | None, float] = {}
    for number, written in enumerate(scheduling.schedulers(db, workflow_id), start=1):
        name = written.name or f"scheduler_{number}"
        scheduling.put_scheduler(
            db, workflow_id, structs.replace(written, name=name, account=account or written.account)
        )
        walltimes[name] = _walltime(written)
        if not has_actions:
            action = Action("on_workflow_start", "schedule_nodes", scheduler=name)
            scheduling.add_action(db, workflow_id, action, [], is_recovery=False)
    for job in scheduling.unfinished_work(db, workflow_id):
        if (job.runtime or 0) > (most := walltimes.get(job.scheduler, max(walltimes.values()))):
            raise InvalidInput(
                f"job {quoted(job.name)}: its runtime of {format_duration(job.runtime or 0)} "
                f"exceeds the walltime of {format_duration(most)}. Change one of them."
            )


def _walltime(scheduler: Scheduler) -> float:
    if (seconds := profiles.seconds_of(scheduler.walltime)) is None:
        raise InvalidInput(
            f"scheduler {quoted(scheduler.name or '')}: {quoted(scheduler.walltime)} is not a "
            "walltime. Write it like 04:00:00 or 1-12:00:00."
        )
    return seconds or math.inf


def describe_schedulers(db: Transaction, workflow_id: int, url: str) -> list[PlannedScheduler]:
    actions, found = scheduling.waiting_actions(db, workflow_id), []
    for one in scheduling.schedulers(db, workflow_id):
        if own := [action for action in actions if action.scheduler == one.name and one.name]:
            count = max(action.num_allocations for action in own)
            if count > allocations.MOST_AT_ONCE:
                raise InvalidInput(
                    f"{one.name}: {count:,} allocations; the limit is 1,000. Split the work."
                )
            script = script_for(db, workflow_id, one, own[0], url, "TAG")
            triggers: list[str] = [action.trigger_type for action in own]
            found.append(
                PlannedScheduler(
                    one.name or "", triggers, count, one.partition, one.walltime, script
                )
            )
    return found
