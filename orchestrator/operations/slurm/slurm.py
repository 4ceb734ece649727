"""Submits workflows to Slurm, and manages their allocations."""

import json
import logging
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import trio
from msgspec import structs

from config.loading import LiveSettings
from config.settings import Profile, Settings
from orchestrator.actors.allocator import Allocator
from orchestrator.operations.daemons import server, supervisor
from orchestrator.operations.slurm.planning import (
    Proposal,
    add_first_actions,
    adopt_schedulers,
    plan_schedulers,
    propose,
)
from orchestrator.operations.slurm.supplying import top_up
from orchestrator.operations.workflows import starting
from orchestrator.operations.workflows.starting import RunOptions, Submission
from orchestrator.slurm import options as sbatch_options
from orchestrator.slurm import profiles
from orchestrator.slurm.commands import NO_CLUSTER, Slurm, SlurmFailed
from orchestrator.slurm.planning import Overrides
from orchestrator.store.cluster import allocations, schedulers, supplies
from orchestrator.store.cluster.supplies import Supply
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph import environments
from orchestrator.store.queries import workflows
from orchestrator.store.service import daemons
from protocol.cluster import ActionView, AllocationView, SlurmPlan, Synced
from protocol.errors import InvalidInput, quoted, suggest
from protocol.status import WorkflowState

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Choices:
    """Holds the options that `orch slurm submit` and `regenerate` share."""

    account: str | None = None
    profile: str | None = None
    dry_run: bool = False
    partition: str | None = None
    qos: str | None = None
    walltime: str | None = None
    auto_schedule: bool | None = None  # None is on for a new workflow, and otherwise as it was.

    def over(self, earlier: Overrides) -> Overrides:
        """Return these choices, with the earlier ones for those that were not given."""
        if self.walltime is not None and not profiles.seconds_of(self.walltime):
            raise InvalidInput(
                f"{quoted(self.walltime)} is not a walltime. Write it like 04:00:00 or 1-12:00:00."
            )
        given = {key: getattr(self, key) for key in Overrides.__struct_fields__}
        return structs.replace(earlier, **{key: value for key, value in given.items() if value})


async def submit(
    store: Store,
    settings: Settings,
    workflow: Submission | int,
    choices: Choices,
    output_dir: str | None,
    after: int | None = None,
    no_cache: bool = False,
) -> SlurmPlan:
    """Start a workflow on Slurm with the schedulers in its file, or planned ones if it has none."""
    options = RunOptions(None, output_dir, after=after, no_cache=no_cache)
    if isinstance(workflow, Submission):
        has_schedulers = bool(workflow.graph.schedulers)
        defaults = workflow.graph.workflow.slurm_defaults or {}
        slurm = Slurm(os.environ, settings.slurm.timeout_secs, cluster=_cluster(defaults))
    elif (found := await store.read(workflows.get, workflow)).state is WorkflowState.CREATED:
        has_schedulers = bool(await store.read(schedulers.own_schedulers, workflow))
        slurm = await _slurm_of(store, settings, workflow)
    else:
        if choices.auto_schedule is None and not found.on_slurm:
            choices = replace(choices, auto_schedule=True)
        resumed = structs.replace(options, output_dir=None)
        return await regenerate(store, settings, workflow, choices, True, options=resumed)
    is_automatic, overrides = choices.auto_schedule is not False, choices.over(Overrides())
    try:
        profile = await _profile(settings, choices.profile, slurm)
    except SlurmFailed:
        if choices.profile or not has_schedulers:
            raise
        profile = Profile(())  # The file's schedulers can do without one.

    def prepare(db: Transaction, profile: Profile) -> int:
        workflow_id = starting.stored(db, workflow, settings)
        supplies.put(db, workflow_id, Supply(is_automatic, overrides, profiles.detected(profile)))
        adopt_schedulers(db, workflow_id, choices.account)
        if is_automatic:
            schedulers.drop_planned_actions(db, workflow_id)
        elif has_schedulers:
            add_first_actions(db, workflow_id)
        else:
            plan_schedulers(
                db, workflow_id, profile, choices.account, is_recovery=False, adds=False
            )
        return workflow_id

    return await _apply_plan(store, settings, slurm, profile, prepare, choices, options)


async def regenerate(
    store: Store,
    settings: Settings,
    workflow_id: int,
    choices: Choices,
    submit: bool,
    adds: bool = False,
    options: RunOptions | None = None,
) -> SlurmPlan:
    """Plan new allocations for the unfinished jobs, and request them now if `submit` is set.

    Live allocations count toward the plan, unless `adds` is set. A workflow that the supervisor
    supplies needs no actions: its supply takes the new choices, and goes on if it had stopped.
    """
    await store.read(workflows.get, workflow_id)
    slurm = await _slurm_of(store, settings, workflow_id)
    name = choices.profile or await store.read(schedulers.profile_of, workflow_id)
    profile = await _profile(settings, name, slurm)
    await Allocator(store, settings).sync(workflow_id, by_hand=False, dry_run=choices.dry_run)

    def prepare(db: Transaction, profile: Profile) -> int:
        earlier = supplies.get(db, workflow_id)
        is_automatic = (
            earlier.is_automatic if choices.auto_schedule is None else choices.auto_schedule
        )
        overrides = choices.over(_overrides_of(db, workflow_id))
        supplies.put(db, workflow_id, Supply(is_automatic, overrides, profiles.detected(profile)))
        adopt_schedulers(db, workflow_id, choices.account, is_new=False)
        if is_automatic:
            schedulers.drop_planned_actions(db, workflow_id)
        schedulers.spend_actions(db, workflow_id)
        if not is_automatic:
            plan_schedulers(db, workflow_id, profile, choices.account, is_recovery=True, adds=adds)
        return workflow_id

    start = (options or RunOptions()) if submit else None
    return await _apply_plan(store, settings, slurm, profile, prepare, choices, start)


def _overrides_of(db: Transaction, workflow_id: int) -> Overrides:
    """Return what was given before. Earlier releases kept the account only in their schedulers."""
    earlier = supplies.get(db, workflow_id).overrides
    if earlier.account or schedulers.own_schedulers(db, workflow_id):
        return earlier
    accounts = (one.account for one in reversed(schedulers.schedulers(db, workflow_id)))
    return structs.replace(earlier, account=next(accounts, None))


async def sync_status(store: Store, settings: Settings, workflow_id: int, dry_run: bool) -> Synced:
    """Close the allocations that have ended in Slurm, and mark their jobs as lost."""
    await store.read(workflows.get, workflow_id)
    return await Allocator(store, settings).sync(workflow_id, by_hand=True, dry_run=dry_run)


async def release(store: Store, workflow_id: int) -> None:
    """Cancel allocations that are no longer needed. If that fails, the supervisor retries."""
    allocator = Allocator(store, LiveSettings(store.home, or_defaults=True).current())
    # With both daemons running, runners exit by themselves, or else the supervisor cancels them.
    is_attended = await store.read(
        lambda db: bool(daemons.living(db, "server") and daemons.living(db, "supervisor"))
    )
    try:
        await allocator.sync(workflow_id, by_hand=False, dry_run=False, is_patient=is_attended)
    except SlurmFailed as error:
        log.warning("Its allocations are not canceled yet: %s", error)


async def list_allocations(store: Store, workflow_id: int) -> list[AllocationView]:
    return await store.read(
        lambda db: allocations.of_workflow(db, workflows.get(db, workflow_id).id)
    )


async def list_actions(store: Store, workflow_id: int) -> list[ActionView]:
    return await store.read(lambda db: schedulers.actions(db, workflows.get(db, workflow_id).id))


async def list_profiles(settings: Settings) -> dict[str, Profile]:
    """Return the built-in and configured cluster profiles, and one from `sinfo` if it works."""
    found = profiles.BUILT_IN | settings.slurm.profiles
    try:
        return {"sinfo": await Slurm(os.environ, settings.slurm.timeout_secs).profile(), **found}
    except SlurmFailed as error:
        log.warning("There is no profile from sinfo: %s", error)
        return found


async def ensure_service(store: Store, settings: Settings) -> None:
    """Start a server for the runners and a supervisor for the allocations, if not running."""
    await server.ensure(store, settings.server)
    await supervisor.ensure_supervisor(store)


async def _apply_plan(
    store: Store,
    settings: Settings,
    slurm: Slurm,
    profile: Profile,
    prepare: Callable[[Transaction, Profile], int],
    choices: Choices,
    start: RunOptions | None,
) -> SlurmPlan:
    """Preview a plan and, unless this is a dry run, commit it and submit its allocations."""
    running = await store.read(daemons.url_for_runners)
    url = settings.server.advertised(running or settings.server.url_on(settings.server.port))

    def change(db: Transaction, profile: Profile) -> tuple[SlurmPlan, list[Proposal]]:
        workflow_id = prepare(db, profile)
        schedulers.move_to_slurm(db, workflow_id, choices.profile)
        proposals = propose(db, workflow_id, url)
        before = len(allocations.of_workflow(db, workflow_id))
        if start:
            starting.start_in(
                db, settings, workflow_id, structs.replace(start, needs_inputs=not choices.dry_run)
            )
            top_up(db, settings, time.time(), workflow_id)
        elif workflows.get(db, workflow_id).state is WorkflowState.ACTIVE:
            # In an active workflow, the start actions would otherwise fire at once.
            schedulers.spend_actions(db, workflow_id, "on_workflow_start")
        asked = allocations.of_workflow(db, workflow_id)[before:]
        shown = [one.view for one in proposals]
        return SlurmPlan(workflow_id, choices.dry_run, shown, asked), proposals

    preview, proposals = await store.dry_run(change, profile)
    # Plan around each partition that refuses. If that leads nowhere, the first refusal says why.
    refusal = None
    while refused := await _first_refused(slurm, proposals, choices.dry_run):
        refusal = refusal or refused[1]
        if (fewer := _without(profile, refused[0])) == profile:
            raise InvalidInput(refusal)
        try:
            preview, proposals = await store.dry_run(change, profile := fewer)
        except InvalidInput:
            raise InvalidInput(refusal) from None
    if choices.dry_run:
        return preview
    if start and preview.schedulers:
        await server.open_to_nodes(store, settings.server, slurm.node_addresses)
        await ensure_service(store, settings)
    plan, _ = await store.request(change, profile)
    asked = {one.id for one in plan.allocations}
    allocator = Allocator(store, settings)
    try:
        while waiting := [
            one
            for one in await store.read(allocations.live, plan.id)
            if one.id in asked and not (one.slurm_job_id or one.not_before)
        ]:
            await allocator.submit(waiting)
            await trio.sleep(0.1)
    except SlurmFailed as error:
        log.warning("The supervisor will go on trying to submit: %s", error)
    now = [one for one in await list_allocations(store, plan.id) if one.id in asked]
    return structs.replace(plan, allocations=now)


async def _first_refused(
    slurm: Slurm, proposals: list[Proposal], is_dry_run: bool
) -> tuple[str | None, str] | None:
    """Return the partition of the first script that Slurm would refuse, and a message."""
    for view, options in proposals:
        if reason := await slurm.for_script(options).refusal(view.script):
            if is_dry_run and NO_CLUSTER.search(reason):
                return None  # A plan can be previewed away from the cluster.
            return view.partition, (
                f"Slurm would refuse the allocations of {quoted(view.name)}. {reason.rstrip('.')}. "
                "Correct its account, partition, QOS or size, and submit again."
            )
    return None


def _without(profile: Profile, partition: str | None) -> Profile:
    """Return a profile in which the planner does not choose this partition by itself."""
    return Profile(
        tuple(
            structs.replace(one, automatic=False) if one.name == partition else one
            for one in profile.partitions
        )
    )


def _cluster(defaults: Mapping[str, str]) -> str | None:
    return sbatch_options.normalized(defaults).get("clusters")


async def _slurm_of(store: Store, settings: Settings, workflow_id: int) -> Slurm:
    """Return a wrapper that reaches the workflow's cluster, whichever one this process has."""
    environment = json.loads(await store.read(environments.as_json, workflow_id))
    cluster = _cluster(await store.read(schedulers.defaults_of, workflow_id))
    return Slurm(environment, settings.slurm.timeout_secs, cluster=cluster)


async def _profile(settings: Settings, name: str | None, slurm: Slurm) -> Profile:
    known = profiles.BUILT_IN | settings.slurm.profiles
    name = name or ("kestrel" if os.environ.get("NREL_CLUSTER") == "kestrel" else "sinfo")
    if name == "sinfo":
        return await slurm.with_rules(await slurm.profile())
    if name not in known:
        remedy = suggest(name, known, "See `orch slurm profiles`.")
        raise InvalidInput(f"There is no profile {quoted(name)}.{remedy}")
    return known[name]
