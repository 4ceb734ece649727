"""Stores workflows and starts them, after checking that they can run here."""

import json
import logging
import os
import time
from collections.abc import Iterator, Mapping

import trio
from msgspec import Struct

from config import process_limits
from config.environment import for_jobs
from config.paths import expand_path
from config.settings import Settings
from config.withholding import restored, withheld
from orchestrator.actors.machine import this_machine
from orchestrator.operations.common.folders import current_folder
from orchestrator.operations.workflows import lending
from orchestrator.spec.graph import Graph
from orchestrator.store import cache, lifecycle
from orchestrator.store.cluster import spread
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph import environments, moving
from orchestrator.store.graph.creating import Submitter, create_workflow
from orchestrator.store.queries import events, jobs, workflows
from orchestrator.store.queries.jobs import JobFilter
from orchestrator.store.service import daemons, lease
from orchestrator.worker import processes
from orchestrator.worker.fingerprints import fingerprint
from protocol.errors import Conflict, InvalidInput, quoted, some
from protocol.messages import Fingerprint
from protocol.status import RERUN_AS_FAILED, Reason, WorkflowState
from protocol.views import Outline, WorkflowView

log = logging.getLogger(__name__)

_MOST_PROBLEMS = 50


class Submission(Struct, frozen=True):
    """A parsed workflow that is not yet stored, with its submitter's folder and environment."""

    graph: Graph
    submitter: Submitter


class Move(Struct, frozen=True):
    """A stored workflow's new folder, and the home folder, whose logs do not move with it."""

    folder: str
    home: str


class RunOptions(Struct, frozen=True):
    """Holds the options for starting a workflow. None leaves the stored value unchanged."""

    max_parallel: int | None = None
    output_dir: str | None = None
    inside: int | None = None  # The row id of the calling job's attempt, if it waits for this.
    needs_inputs: bool = True
    move_to: Move | None = None
    after: int | None = None  # The id of a workflow that must end before this one begins.
    no_cache: bool = False
    is_spread: bool = False  # Whether its jobs go to runners that the caller starts.
    reruns_failed: bool = False  # Whether the jobs that did not succeed are reset first.


def submitter_here(settings: Settings, output_dir: str | None = None) -> Submitter:
    """Capture this process's folder and environment. No secret's value is kept."""
    folder = current_folder()
    environment = withheld(for_jobs(), settings)
    os.umask(mask := os.umask(0o077))
    return Submitter(
        folder,
        os.path.abspath(output_dir or "output"),
        environment,
        umask=mask,
        process_limits=process_limits.OWN,
    )


def environment_of(submitter: Submitter) -> Mapping[str, str]:
    """Return the submitter's environment with its secrets, or this process's if it stored none."""
    stored = submitter.environment
    return os.environ if stored is None else restored(stored, os.environ)


async def warn_of_lost_secrets(store: Store, submitter: Submitter) -> None:
    """Warn if the running supervisor cannot restore the secrets in this process's variables."""
    held = await store.read(lease.current)
    if not (held.holder and held.is_held(time.time())):
        return
    if theirs := processes.environment(processes.pid_of(held.holder)):
        kept = submitter.environment or {}
        meant, given = restored(kept, os.environ), restored(kept, theirs)
        if names := [name for name in meant if given.get(name) != meant[name]]:
            log.warning(
                "warning: jobs will not get your value of %s. Secrets are not stored, and the "
                "running supervisor does not have the same ones. To pass them on, run "
                "`orch supervisor stop` and `orch supervisor start` here.",
                some(names),
            )


async def create(
    store: Store, submission: Submission, settings: Settings | None = None
) -> WorkflowView:
    """Store a workflow without starting it."""
    return await store.request(lambda db: workflows.get(db, stored(db, submission, settings)))


async def start(
    store: Store, settings: Settings, workflow: Submission | int, options: RunOptions
) -> tuple[WorkflowView, int]:
    """Start or resume a workflow, with this process registered as waiting for it.

    Return the workflow, and the id of the event after which to follow it.
    """
    return await store.request(start_in, settings, workflow, options)


async def is_spread(store: Store, workflow_id: int) -> bool:
    """Return whether the workflow's jobs wait for runners that `orch run` is to start."""
    return await store.read(spread.is_marked, workflow_id)


async def attend(store: Store, workflow_id: int) -> tuple[WorkflowView, int]:
    """Register this process as waiting for a started workflow. Return the same as `start`."""

    def join(db: Transaction) -> tuple[WorkflowView, int]:
        workflow = workflows.get(db, workflow_id)
        if workflow.state is WorkflowState.CREATED:
            raise Conflict(
                f"Workflow {workflow_id} has not started. Run `orch submit {workflow_id}`."
            )
        if not workflow.settled:
            attend_in(db, workflow_id)
        return workflow, events.latest_id(db)

    workflow, after = await store.read(
        lambda db: (workflows.get(db, workflow_id), events.latest_id(db))
    )
    return (workflow, after) if workflow.state is WorkflowState.DONE else await store.request(join)


async def dry_run(
    store: Store, settings: Settings, workflow: Submission | int, options: RunOptions
) -> Outline:
    """Make every check that `start` makes, see what the cache would give, and store nothing."""
    from orchestrator.actors.planner import caching  # Lazy, to keep `run` quick.

    found: caching.Fingerprints = {}

    def try_start(db: Transaction) -> Outline | dict[str, Fingerprint | None]:
        """Return the outline, or else files that must first be read outside the transaction."""
        started = start_in(db, settings, workflow, options)[0]
        while (batch := caching.read_batch(db, started.id)).due:
            paths = {path for one in batch.recipes.values() for path in (*one.inputs, *one.outputs)}
            if not paths <= found.keys():
                paths.update(_places_of_files(db, started))
                return dict.fromkeys(paths - found.keys()) | cache.fingerprints(db, paths)
            caching.settle(db, batch, {path: found[path] for path in paths})
        return workflows.outline(db, started.id)

    def read(known: dict[str, Fingerprint | None]) -> None:
        found.update({path: fingerprint(path, one) for path, one in known.items()})

    while not isinstance(answer := await store.dry_run(try_start), Outline):
        await trio.to_thread.run_sync(read, answer, abandon_on_cancel=True)
    return answer


def _places_of_files(db: Transaction, workflow: WorkflowView) -> list[str]:
    environment = json.loads(environments.as_json(db, workflow.id))
    paths = workflows.cached_files(db, workflow.id)
    return [place_of(path, workflow.folder, environment) for path in paths]


def stored(db: Transaction, workflow: Submission | int, settings: Settings | None = None) -> int:
    """Return the workflow's id, storing it first if it is a submission."""
    if isinstance(workflow, int):
        return workflows.get(db, workflow).id
    defaults = settings.jobs.default if settings else None
    return create_workflow(db, workflow.graph, workflow.submitter, time.time(), defaults)


def start_in(
    db: Transaction, settings: Settings, workflow: Submission | int, options: RunOptions
) -> tuple[WorkflowView, int]:
    """Do what `start` does, inside a transaction. Raise InvalidInput if it cannot run here."""
    workflow_id = stored(db, workflow, settings)
    if options.move_to:
        moving.move_workflow(db, workflow_id, options.move_to.folder, options.move_to.home)
    _check_folder(db, before := workflows.get(db, workflow_id))
    if options.reruns_failed:
        failed = [job.id for job in jobs.matching(db, JobFilter(workflow_id, RERUN_AS_FAILED))]
        lifecycle.reset_jobs(db, workflow_id, failed, "reset", time.time(), Reason.RESET)
    if options.is_spread and not before.on_slurm:
        from orchestrator.store.cluster import schedulers  # It imports the planning of Slurm jobs.

        schedulers.spend_actions(db, workflow_id)  # It asks Slurm for nothing.
        spread.mark(db, workflow_id, True)
    if options.after:
        workflows.hold_until_after(db, workflow_id, options.after)
    if options.no_cache:
        workflows.skip_cache(db, workflow_id)
    slots = options.max_parallel or before.max_parallel or lending.slots_of(db, options.inside)
    lifecycle.start_workflow(
        db, workflow_id, slots, options.output_dir, this_machine().gpus, time.time()
    )
    started = workflows.get(db, workflow_id)
    if not started.settled:
        problems = [
            *_impossible_jobs(db, settings, started),
            *(_missing_inputs(db, started) if options.needs_inputs else ()),
            *_unwritable_output(started),
        ]
        if (more := len(problems) - _MOST_PROBLEMS) > 0:
            problems[_MOST_PROBLEMS:] = [f"...and {more:,} more."]
        if problems:
            raise InvalidInput(*problems)
    if started.state is not WorkflowState.DONE:  # A triage verdict may still restart it.
        attend_in(db, workflow_id)
    return started, events.latest_id(db)


def attend_in(db: Transaction, workflow_id: int) -> None:
    """Register this process as waiting for the workflow, inside a transaction."""
    lease.attend(db, workflow_id, processes.own_identity())


def _check_folder(db: Transaction, workflow: WorkflowView) -> None:
    if not os.path.isdir(workflow.folder) and moving.is_movable(db, workflow.id):
        raise InvalidInput(
            f"Workflow {workflow.id} runs in {workflow.folder}, which is gone. If it has moved, "
            f"go to its new place and run `orch run {workflow.id} --here`."
        )


def _impossible_jobs(db: Transaction, settings: Settings, workflow: WorkflowView) -> Iterator[str]:
    """Yield a message for each kind of job that can never run with this machine and settings."""
    machine = this_machine()
    is_elsewhere = workflow.on_slurm or settings.supervisor.local_slots is not None
    is_unpacked = (
        is_elsewhere
        or workflow.max_parallel
        or any(daemon.slots for daemon in daemons.living(db, "supervisor"))
    )
    for queue, name in workflows.demands(db, workflow.id):
        if queue.agent and (
            reason := settings.fault_of(queue.agent) or _other_settings(db, settings)
        ):
            yield f"job {quoted(name)} cannot run: {reason}"
        is_packed_here = not (is_unpacked or queue.labels)
        if is_packed_here and (reason := machine.shortfall(queue)):
            yield (
                f"job {quoted(name)} can never run here: {reason}. Lower its "
                "resource_requirements, or use -j N to run jobs whatever they ask for."
            )


def _other_settings(db: Transaction, ours: Settings) -> str | None:
    """Return an error message if the active supervisor uses a different settings file.

    An agent call made under other settings could write to the wrong vault or use the wrong API key.
    """
    held = lease.current(db)
    if not ours.source or held.settings_file == ours.source or not held.is_held(time.time()):
        return None
    return (
        f"the supervisor of this home folder goes by {held.settings_file}, and not {ours.source}. "
        "Use the same settings, another --home, or wait until it has stopped."
    )


def _missing_inputs(db: Transaction, workflow: WorkflowView) -> Iterator[str]:
    """Yield a message for each input file that is missing and that no job creates."""
    environment = json.loads(environments.as_json(db, workflow.id))
    for path, reader in workflows.outside_inputs(db, workflow.id):
        place = place_of(path, workflow.folder, environment)
        if not os.path.exists(place):
            yield (
                f"job {quoted(reader)} reads {place}, which is missing and which no job makes. "
                "Create it, or add it to a job's output_files."
            )


def place_of(path: str, folder: str, environment: Mapping[str, str]) -> str:
    """Resolve a path as the job's shell will: expand variables and ~, relative to `folder`."""
    return os.path.join(folder, expand_path(path, environment))


def _unwritable_output(workflow: WorkflowView) -> Iterator[str]:
    nearest = os.path.abspath(workflow.output_dir)
    while not os.path.lexists(nearest):
        nearest = os.path.dirname(nearest)
    if not (os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)):
        yield f"{nearest}: not a folder that logs can be written in. Name another with -o."
