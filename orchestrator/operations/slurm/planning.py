"""Sets up a workflow's Slurm schedulers in a transaction, by planning them or from its file."""

import math
import re

from msgspec import structs

from config.settings import Profile
from orchestrator.actors.allocator import script_for
from orchestrator.slurm import planning, profiles
from orchestrator.spec.schema import Action, Scheduler
from orchestrator.store.cluster import allocations, schedulers
from orchestrator.store.db.rows import Transaction
from protocol.cluster import PlannedScheduler
from protocol.errors import InvalidInput, quoted
from protocol.units import format_duration, format_size


def plan_schedulers(
    db: Transaction,
    workflow_id: int,
    profile: Profile,
    account: str | None,
    is_recovery: bool,
    adds: bool,
) -> None:
    """Plan schedulers for the unfinished jobs, with the actions that request allocations.

    With `adds`, the planned allocations come on top of those that are already live.
    """
    earlier = schedulers.schedulers(db, workflow_id) or [Scheduler()]
    origins = {one.name: structs.replace(one, account=account or one.account) for one in earlier}
    origins[None] = origins[earlier[0].name]
    # Recovery schedulers get their own names, so that the originals remain for the next run.
    suffix = "_recovery" if is_recovery else ""
    for group in planning.plan(
        schedulers.unfinished_work(db, workflow_id), profile, origins, suffix
    ):
        schedulers.put_scheduler(db, workflow_id, group.scheduler)
        schedulers.assign(db, workflow_id, group)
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
            schedulers.add_action(db, workflow_id, action, watched, is_recovery)


def adopt_schedulers(db: Transaction, workflow_id: int, account: str | None) -> None:
    """Use the schedulers from the workflow's file, checking that every job fits one.

    If no action requests an allocation at the start, add one.
    """
    by_name: dict[str | None, Scheduler] = {}
    for number, written in enumerate(schedulers.schedulers(db, workflow_id), start=1):
        name = written.name or f"scheduler_{number}"
        by_name[name] = structs.replace(written, name=name, account=account or written.account)
        schedulers.put_scheduler(db, workflow_id, by_name[name])
    work = schedulers.unfinished_work(db, workflow_id)
    for job in work:
        own = [by_name[job.scheduler]] if job.scheduler in by_name else by_name.values()
        if all(faults := [_misfit(job, scheduler) for scheduler in own]):
            raise InvalidInput(f"job {quoted(job.name)}: {faults[0]}. Change one of them.")

    first: list[str | None] = []
    if not schedulers.waiting_actions(db, workflow_id):
        first = list(by_name)
    elif not schedulers.allocates_at_the_start(db, workflow_id):  # Or no job would ever run.
        roots = (job.scheduler for job in work if not job.blockers and job.scheduler in by_name)
        first = [next(roots, next(iter(by_name)))]
    for chosen in first:
        action = Action("on_workflow_start", "schedule_nodes", scheduler=chosen)
        schedulers.add_action(db, workflow_id, action, [], is_recovery=False)


def _misfit(job: planning.Work, scheduler: Scheduler) -> str | None:
    """Return why the job does not fit the scheduler's allocations, or None if it does."""
    whose = f"of the scheduler {quoted(scheduler.name or '')}"
    if (runtime := job.runtime or 0) > _walltime(scheduler):
        return f"its runtime of {format_duration(runtime)} exceeds the walltime {whose}"
    if job.num_nodes > scheduler.nodes:
        return f"its {job.num_nodes} nodes exceed the nodes {whose}"
    size = re.fullmatch(r"([1-9]\d{0,9})([kmgt])?b?", (scheduler.mem or "").lower())
    if size and job.memory > int(size[1]) << 10 * " kmgt".index(size[2] or "m"):
        return f"its memory of {format_size(job.memory)} exceeds the mem {whose}"
    return None


def _walltime(scheduler: Scheduler) -> float:
    if (seconds := profiles.seconds_of(scheduler.walltime)) is None:
        raise InvalidInput(
            f"scheduler {quoted(scheduler.name or '')}: {quoted(scheduler.walltime)} is not a "
            "walltime. Write it like 04:00:00 or 1-12:00:00."
        )
    return seconds or math.inf


def describe_schedulers(db: Transaction, workflow_id: int, url: str) -> list[PlannedScheduler]:
    """Return each scheduler that has a waiting action, with its allocation count and script."""
    actions, found = schedulers.waiting_actions(db, workflow_id), []
    for one in schedulers.schedulers(db, workflow_id):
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
