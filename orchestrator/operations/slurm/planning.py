"""Sets up a workflow's Slurm schedulers in a transaction, by planning them or from its file."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

from msgspec import structs

from config.settings import Profile
from orchestrator.actors.allocator import script_for
from orchestrator.slurm import options, planning, supply
from orchestrator.spec.schema import Action, Scheduler
from orchestrator.store.cluster import allocations, schedulers, supplies
from orchestrator.store.db.rows import Transaction
from protocol.cluster import PlannedScheduler
from protocol.errors import InvalidInput, quoted


class Proposal(NamedTuple):
    """One kind of allocation in a plan."""

    view: PlannedScheduler
    options: dict[str, str]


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
    site, work = supplies.site(db, workflow_id), schedulers.unfinished_work(db, workflow_id)
    site = replace(site, profile=profile, overrides=_overrides(db, workflow_id, account))
    # Recovery schedulers get their own names, so that the originals remain for the next run.
    for group in planning.plan_at(work, site, "_recovery" if is_recovery else ""):
        stands_for = group.origin if group.is_bound else None
        schedulers.put_scheduler(db, workflow_id, group.scheduler, True, stands_for)
        schedulers.assign(db, workflow_id, group)
        count = group.num_allocations
        if adds and not group.is_deferred:
            count += allocations.count_live(db, workflow_id, stands_for or group.scheduler.name)
        for watched in group.waves if group.is_deferred else [[]]:
            action = structs.replace(
                site.action_for(group.origin),
                trigger_type="on_jobs_ready" if watched else "on_workflow_start",
                scheduler=group.scheduler.name,
                num_allocations=count,
            )
            schedulers.add_action(db, workflow_id, action, watched, is_recovery)


def adopt_schedulers(
    db: Transaction, workflow_id: int, account: str | None, is_new: bool = True
) -> None:
    """Name the file's schedulers, and apply what was given at submission to them.

    For a new workflow, raise InvalidInput unless Slurm can grant them and every job fits one.
    """
    overrides = structs.asdict(_overrides(db, workflow_id, account))
    own = [
        planning.overridden(structs.replace(one, name=one.name or f"scheduler_{n}"), **overrides)
        for n, one in enumerate(schedulers.own_schedulers(db, workflow_id), start=1)
    ]
    if not own:
        return
    schedulers.replace_own_schedulers(db, workflow_id, own)
    site = supplies.site(db, workflow_id)
    kinds = {job.shape: job for job in reversed(schedulers.unfinished_work(db, workflow_id))}
    served = defaultdict(list)
    for job in kinds.values():
        served[site.group_of(job)].append(job)
    own = [planning.with_share(one, served[one.name or ""], site) for one in own]
    schedulers.replace_own_schedulers(db, workflow_id, own)
    if not is_new:
        return
    site = supplies.site(db, workflow_id)
    for name, scheduler in site.own.items():
        options.check(name, site.options(scheduler), site.profile)
    for job in kinds.values():
        if fault := site.misfit(job, site.own[site.group_of(job)]):
            raise InvalidInput(f"job {quoted(job.name)}: {fault}. Change one of them.")


def _overrides(db: Transaction, workflow_id: int, account: str | None) -> planning.Overrides:
    stored = supplies.get(db, workflow_id).overrides
    return structs.replace(stored, account=account or stored.account)


def add_first_actions(db: Transaction, workflow_id: int) -> None:
    """Add actions that request allocations at the start, if the workflow's file has none."""
    site = supplies.site(db, workflow_id)
    first: list[str] = []
    if not schedulers.waiting_actions(db, workflow_id):
        first = list(site.own)
    elif not schedulers.allocates_at_the_start(db, workflow_id):  # Or no job would ever run.
        roots = (job for job in schedulers.unfinished_work(db, workflow_id) if not job.blockers)
        first = [next(map(site.group_of, roots), next(iter(site.own)))]
    for chosen in first:
        schedulers.add_action(db, workflow_id, site.action_for(chosen), [], is_recovery=False)


def propose(db: Transaction, workflow_id: int, url: str) -> list[Proposal]:
    """Return what the workflow's actions will request, and what the supply will start with."""
    site = supplies.site(db, workflow_id)
    stored = {one.name: one for one in schedulers.schedulers(db, workflow_id)}
    found = {
        view.name: Proposal(view, site.options(stored[view.name]))
        for view in describe_schedulers(db, workflow_id, url)
    }
    if supplies.get(db, workflow_id).is_automatic:
        work = schedulers.unfinished_work(db, workflow_id)
        for (scheduler, action), is_first in supply.preview(work, site):
            trigger = "on_workflow_start" if is_first else "on_jobs_ready"
            view = _view(
                db, workflow_id, scheduler, [structs.replace(action, trigger_type=trigger)], url
            )
            found.setdefault(view.name, Proposal(view, site.options(scheduler)))
    return list(found.values())


def describe_schedulers(db: Transaction, workflow_id: int, url: str) -> list[PlannedScheduler]:
    """Return each scheduler that has a waiting action, with its allocation count and script."""
    actions = schedulers.waiting_actions(db, workflow_id)
    return [
        _view(db, workflow_id, one, own, url)
        for one in schedulers.schedulers(db, workflow_id)
        if (own := [action for action in actions if action.scheduler == one.name and one.name])
    ]


def _view(
    db: Transaction, workflow_id: int, one: Scheduler, actions: list[Action], url: str
) -> PlannedScheduler:
    count = max(action.num_allocations for action in actions)
    if count > allocations.MOST_AT_ONCE:
        raise InvalidInput(
            f"{one.name}: {count:,} allocations; the limit is 1,000. Split the work."
        )
    script = script_for(db, workflow_id, one, actions[0], url, "TAG")
    triggers: list[str] = [action.trigger_type for action in actions]
    return PlannedScheduler(one.name or "", triggers, count, one.partition, one.walltime, script)
