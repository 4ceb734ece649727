"""Submits workflows to Slurm, and manages their allocations."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from urllib.parse import urlsplit

import trio
from msgspec import structs

from config.loading import LiveSettings
from config.settings import Profile, Settings
from orchestrator.actors.allocator import Allocator
from orchestrator.operations.daemons import server, supervisor
from orchestrator.operations.slurm.planning import (
    adopt_schedulers,
    describe_schedulers,
    plan_schedulers,
)
from orchestrator.operations.workflows import starting
from orchestrator.operations.workflows.starting import RunOptions, Submission
from orchestrator.slurm import profiles
from orchestrator.slurm.commands import Slurm, SlurmFailed
from orchestrator.store.cluster import allocations, schedulers
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.queries import workflows
from orchestrator.store.service import daemons
from protocol.addresses import is_loopback
from protocol.cluster import ActionView, AllocationView, SlurmPlan, Synced
from protocol.errors import Conflict, InvalidInput, quoted, suggest
from protocol.status import WorkflowState

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Choices:
    """Holds the options that `orch slurm submit` and `regenerate` share."""

    account: str | None = None
    profile: str | None = None
    dry_run: bool = False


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
    elif (await store.read(workflows.get, workflow)).state is WorkflowState.CREATED:
        has_schedulers = bool(await store.read(schedulers.schedulers, workflow))
    else:
        resumed = structs.replace(options, output_dir=None)
        return await regenerate(store, settings, workflow, choices, True, options=resumed)
    is_needed = choices.profile or not has_schedulers  # A named profile is always validated.
    profile = await _profile(settings, choices.profile) if is_needed else None

    def prepare(db: Transaction) -> int:
        workflow_id = starting.stored(db, workflow, settings)
        if profile and not has_schedulers:
            plan_schedulers(
                db, workflow_id, profile, choices.account, is_recovery=False, adds=False
            )
        else:
            adopt_schedulers(db, workflow_id, choices.account)
        return workflow_id

    return await _apply_plan(store, settings, prepare, choices, options)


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

    Live allocations count toward the plan, unless `adds` is set.
    """
    await store.read(workflows.get, workflow_id)
    profile = await _profile(
        settings, choices.profile or await store.read(schedulers.profile_of, workflow_id)
    )
    await Allocator(store, settings).sync(workflow_id, by_hand=False, dry_run=choices.dry_run)

    def prepare(db: Transaction) -> int:
        schedulers.spend_actions(db, workflow_id)
        plan_schedulers(db, workflow_id, profile, choices.account, is_recovery=True, adds=adds)
        return workflow_id

    start = (options or RunOptions()) if submit else None
    return await _apply_plan(store, settings, prepare, choices, start)


async def sync_status(store: Store, settings: Settings, workflow_id: int, dry_run: bool) -> Synced:
    """Close the allocations that have ended in Slurm, and mark their jobs as lost."""
    await store.read(workflows.get, workflow_id)
    return await Allocator(store, settings).sync(workflow_id, by_hand=True, dry_run=dry_run)


async def release(store: Store, workflow_id: int) -> None:
    """Cancel allocations that are no longer needed. If that fails, the supervisor retries."""
    allocator = Allocator(store, LiveSettings(store.home, or_defaults=True).current())
    try:
        await allocator.sync(workflow_id, by_hand=False, dry_run=False)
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
        return {"sinfo": await _profile(settings, "sinfo"), **found}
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
    prepare: Callable[[Transaction], int],
    choices: Choices,
    start: RunOptions | None,
) -> SlurmPlan:
    """Preview a plan and, unless this is a dry run, commit it and submit its allocations."""
    running = await store.read(daemons.api_url)
    url = settings.server.advertised(running or settings.server.url_on(settings.server.port))

    def change(db: Transaction) -> SlurmPlan:
        workflow_id = prepare(db)
        schedulers.move_to_slurm(db, workflow_id, choices.profile)
        shown, before = (
            describe_schedulers(db, workflow_id, url),
            len(allocations.of_workflow(db, workflow_id)),
        )
        if start:
            starting.start_in(
                db, settings, workflow_id, structs.replace(start, needs_inputs=not choices.dry_run)
            )
        elif workflows.get(db, workflow_id).state is WorkflowState.ACTIVE:
            # In an active workflow, the start actions would otherwise fire at once.
            schedulers.spend_actions(db, workflow_id, "on_workflow_start")
        return SlurmPlan(
            workflow_id, choices.dry_run, shown, allocations.of_workflow(db, workflow_id)[before:]
        )

    preview = await store.dry_run(change)
    if choices.dry_run:
        return preview
    if start and preview.schedulers:
        await _check_reachable(settings, url)
        await ensure_service(store, settings)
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
    """Raise Conflict if the server's URL is a loopback address and the cluster has other nodes."""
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
