"""Putting a workflow on Slurm, and keeping it supplied with allocations."""

import logging
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from urllib.parse import urlsplit

import trio
from msgspec import structs

from config.loading import LiveSettings
from config.settings import Profile, Settings
from orchestrator.actors.allocator import Allocator, script_for
from orchestrator.operations import serving, starting, supervising
from orchestrator.operations.starting import RunOptions, Submission
from orchestrator.slurm import planning, profiles
from orchestrator.slurm.commands import Slurm, SlurmFailed
from orchestrator.spec.schema import Action, Scheduler
from orchestrator.store import allocations, daemons, scheduling, workflows
from orchestrator.store.database import Store
from orchestrator.store.rows import Transaction
from protocol.addresses import is_loopback
from protocol.cluster import ActionView, AllocationView, PlannedScheduler, SlurmPlan, Synced
from protocol.errors import Conflict, InvalidInput, WorkFailed, quoted, suggest
from protocol.status import WorkflowState
from protocol.units import format_duration

log = logging.getLogger(__name__)

_MOST_IN_VAIN = 3


@dataclass(frozen=True)
class Choices:
    account: str | None = None
    profile: str | None = None
    dry_run: bool = False


@dataclass(frozen=True)
class AutoSchedule:
    threshold: int
    cooldown: float


async def submit(
    store: Store,
    settings: Settings,
    workflow: Submission | int,
    choices: Choices,
    output_dir: str | None,
) -> SlurmPlan:
    """With the file's schedulers or, if it has none, planned ones."""
    if isinstance(workflow, Submission):
        has_schedulers = bool(workflow.graph.schedulers)
    elif (await store.read(workflows.get, workflow)).state is WorkflowState.CREATED:
        has_schedulers = bool(await store.read(scheduling.schedulers, workflow))
    else:
        return await regenerate(store, settings, workflow, choices, submit=True)
    profile = None if has_schedulers else await _profile(settings, choices.profile)

    def prepare(db: Transaction) -> int:
        workflow_id = starting.stored(db, workflow)
        if profile:
            _plan(db, workflow_id, profile, choices.account, is_recovery=False, adds=False)
        else:
            _adopt_schedulers(db, workflow_id, choices.account)
        return workflow_id

    return await _carry_out(store, settings, prepare, choices, RunOptions(None, output_dir))


async def regenerate(
    store: Store,
    settings: Settings,
    workflow_id: int,
    choices: Choices,
    submit: bool,
    adds: bool = False,
) -> SlurmPlan:
    """Plan afresh for the unfinished jobs. Unless it `adds`, living allocations count."""
    await store.read(workflows.get, workflow_id)
    profile = await _profile(
        settings, choices.profile or await store.read(scheduling.profile_of, workflow_id)
    )
    await Allocator(store, settings).sync(workflow_id, by_hand=False, dry_run=choices.dry_run)

    def prepare(db: Transaction) -> int:
        earlier = [one.account for one in scheduling.schedulers(db, workflow_id) if one.account]
        scheduling.spend_actions(db, workflow_id)
        account = choices.account or (earlier[-1] if earlier else None)
        _plan(db, workflow_id, profile, account, is_recovery=True, adds=adds)
        return workflow_id

    return await _carry_out(store, settings, prepare, choices, RunOptions() if submit else None)


async def sync_status(store: Store, settings: Settings, workflow_id: int, dry_run: bool) -> Synced:
    await store.read(workflows.get, workflow_id)
    return await Allocator(store, settings).sync(workflow_id, by_hand=True, dry_run=dry_run)


async def release(store: Store, workflow_id: int) -> None:
    """Give back unwanted allocations now. Failing that, the supervisor keeps trying."""
    allocator = Allocator(store, LiveSettings(store.home, fallback=Settings()).current())
    try:
        await allocator.sync(workflow_id, by_hand=False, dry_run=False)
    except SlurmFailed as error:
        log.warning("Its allocations are not canceled yet: %s", error)


async def list_allocations(store: Store, workflow_id: int) -> list[AllocationView]:
    return await store.read(
        lambda db: allocations.of_workflow(db, workflows.get(db, workflow_id).id)
    )


async def list_actions(store: Store, workflow_id: int) -> list[ActionView]:
    return await store.read(lambda db: scheduling.actions(db, workflows.get(db, workflow_id).id))


async def list_profiles(settings: Settings) -> dict[str, Profile]:
    found = profiles.BUILT_IN | settings.slurm.profiles
    try:
        return {"sinfo": await _profile(settings, "sinfo"), **found}
    except SlurmFailed as error:
        log.warning("There is no profile from sinfo: %s", error)
        return found


async def auto_schedule(
    store: Store,
    live: LiveSettings,
    workflow_id: int,
    rules: AutoSchedule,
    tell: Callable[[str], None],
) -> None:
    """Raises WorkFailed once it is clear that more allocations would not help."""
    asked_at, first = -math.inf, len(await list_allocations(store, workflow_id))
    while True:
        try:
            await Allocator(store, live.current()).sync(workflow_id, by_hand=False, dry_run=False)
            ready, retries = await store.read(scheduling.ready_jobs, workflow_id)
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
                tell(
                    f"Asked Slurm for {len(plan.allocations)} more, since {ready:,} jobs are ready."
                )
        except SlurmFailed as error:
            tell(f"The state of the allocations is unknown: {error}")
        await trio.sleep(live.current().slurm.poll_secs)


def _check_worth_asking(own: list[AllocationView]) -> None:
    last = own[-_MOST_IN_VAIN:]
    if len(last) == _MOST_IN_VAIN and all(
        one.state == "ended" and not one.has_worked for one in last
    ):
        raise WorkFailed(
            f"The last {_MOST_IN_VAIN} allocations ended before they did any work, so no more "
            f"are asked for. Their logs are in slurm/ of the output folder. {last[-1].note}"
        )


async def _carry_out(
    store: Store,
    settings: Settings,
    prepare: Callable[[Transaction], int],
    choices: Choices,
    start: RunOptions | None,
) -> SlurmPlan:
    running = await store.read(daemons.api_url)
    url = settings.server.advertised(running or settings.server.url_on(settings.server.port))

    def change(db: Transaction) -> SlurmPlan:
        workflow_id = prepare(db)
        scheduling.move_to_slurm(db, workflow_id, choices.profile)
        shown, before = _shown(db, workflow_id, url), len(allocations.of_workflow(db, workflow_id))
        if start:
            starting.start_in(db, settings, workflow_id, start)
        else:
            scheduling.spend_actions(db, workflow_id, "on_workflow_start")
        return SlurmPlan(
            workflow_id, choices.dry_run, shown, allocations.of_workflow(db, workflow_id)[before:]
        )

    rehearsed = await store.rehearse(change)
    if choices.dry_run:
        return rehearsed
    if start and rehearsed.schedulers:
        await _check_reachable(settings, url)
        if not running:
            await serving.start(store, settings.server, {})
        await supervising.summon(store)
    plan = await store.request(change)
    asked = {one.id for one in plan.allocations}
    allocator = Allocator(store, settings)
    try:
        while waiting := [
            one
            for one in await store.read(allocations.live, plan.id)
            if one.id in asked and not one.slurm_job_id
        ]:
            await allocator.submit(waiting)
            await trio.sleep(0.1)
    except SlurmFailed as error:
        log.warning("The supervisor will go on trying to submit: %s", error)
    now = [one for one in await list_allocations(store, plan.id) if one.id in asked]
    return structs.replace(plan, allocations=now)


def _plan(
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


def _adopt_schedulers(db: Transaction, workflow_id: int, account: str | None) -> None:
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


def _shown(db: Transaction, workflow_id: int, url: str) -> list[PlannedScheduler]:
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


async def _profile(settings: Settings, name: str | None) -> Profile:
    known = profiles.BUILT_IN | settings.slurm.profiles
    name = name or ("kestrel" if os.environ.get("NREL_CLUSTER") == "kestrel" else "sinfo")
    if name == "sinfo":
        return await Slurm(os.environ, settings.slurm.timeout_secs).profile()
    if name not in known:
        remedy = suggest(name, known, "See `orch slurm profiles`.")
        raise InvalidInput(f"There is no profile {quoted(name)}.{remedy}")
    return known[name]


async def _check_reachable(settings: Settings, url: str) -> None:
    if not is_loopback(urlsplit(url).hostname or ""):
        return
    here = os.uname().nodename
    nodes = await Slurm(os.environ, settings.slurm.timeout_secs).node_addresses()
    if others := sorted(
        n for n in nodes if not is_loopback(n) and n not in (here, here.partition(".")[0])
    ):
        raise Conflict(
            f"Compute nodes such as {others[0]} could not reach the server at {url}. Set "
            "[server] host to an address of this machine that they can reach, or advertise_url."
        )
