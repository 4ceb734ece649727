"""Recovers workflows by rule: clears orphans, diagnoses failures, raises limits and reruns."""

import os
import subprocess
import sys
import time
from functools import partial

import trio
from msgspec import structs

import resilience
from config.loading import LiveSettings
from config.settings import Settings
from orchestrator.actors.allocator import Allocator
from orchestrator.actors.executor.adoption import live_attempts
from orchestrator.actors.machine import most_memory
from orchestrator.actors.planner.planner import Duty
from orchestrator.actors.supervisor import open_supervisor
from orchestrator.operations.slurm import slurm
from orchestrator.operations.workflows import starting, submitting
from orchestrator.recovery.diagnosis import prescribe
from orchestrator.store import lifecycle, verdicts
from orchestrator.store.db import authors
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph.limits import limits_of, set_limits
from orchestrator.store.queries import attempts, jobs, workflows
from orchestrator.store.queries.jobs import JobFilter
from orchestrator.store.service import lease
from orchestrator.subprocesses import kill_tree
from protocol import lazy
from protocol.errors import Conflict, WorkFailed, quoted
from protocol.recovery import Limits, Recovery, RecoveryOptions, Usage
from protocol.status import FAILURES
from protocol.units import format_duration
from protocol.views import JobView

HOOK_TIMEOUT_SECS = 600
_ORPHAN_SECS = 60
# Matches a hook that reads $1 itself, or to which appending an argument would be an error.
_NEEDS_NO_ARGUMENT = lazy.regex(r"\$\{?[1@*]|([;&})]|\b(fi|done|esac|exit \d+))$")


async def recover(
    store: Store,
    settings: LiveSettings,
    workflow_id: int,
    options: RecoveryOptions,
    hook: str | None = None,
    hook_timeout_secs: float = HOOK_TIMEOUT_SECS,
) -> Recovery:
    """Diagnose a workflow's failed jobs, raise the limits that they hit, and reset them.

    The workflow is left active. The caller must provide a supervisor to run it.
    """
    orphans = await _clear_orphans(store, settings, workflow_id, options.dry_run)
    allocator = Allocator(store, settings.current())
    orphans += len((await allocator.sync(workflow_id, by_hand=True, dry_run=options.dry_run)).jobs)
    has_failures = (await store.read(workflows.get, workflow_id)).count(*FAILURES)
    if hook and has_failures and not options.dry_run:
        await _run_hook(hook, workflow_id, hook_timeout_secs)
    transact = store.dry_run if options.dry_run else store.request
    done = await transact(_recover, settings.current(), workflow_id, options, orphans)
    workflow = await store.read(workflows.get, workflow_id)
    if workflow.on_slurm and not (workflow.settled or options.dry_run):
        await slurm.regenerate(store, settings.current(), workflow_id, slurm.Choices(), submit=True)
    return done


async def recover_in_background(
    store: Store, settings: LiveSettings, workflow_id: int, options: RecoveryOptions
) -> Recovery:
    """Recover the workflow, and hand what is to run again to the background supervisor."""
    done = await recover(store, settings, workflow_id, options)
    await submitting.hand_over(store, done)
    return done


async def usage(store: Store, wanted: JobFilter) -> list[Usage]:
    """Return each matching job's resource limits and measured use."""

    def read(db: Transaction) -> list[Usage]:
        workflows.get(db, wanted.workflow_id or 0)
        return [_usage(job, limits_of(db, job.id)) for job in jobs.matching(db, wanted)]

    return await store.read(read)


async def update_resources(store: Store, job_id: int, new: Limits) -> Usage:
    """Change a job's resource limits. Raise Conflict if the job is in progress."""

    def update(db: Transaction) -> Usage:
        job = jobs.find(db, f"id:{job_id}")
        if attempts.is_claimed(db, job.id):
            raise Conflict(f"Job {quoted(job.name)} is under way. Change it once it has ended.")
        set_limits(db, job.id, new)
        authors.note_change(db, f"set the resources of job {job.id}")
        return _usage(job, limits_of(db, job.id))

    return await store.request(update)


def effective_limits(db: Transaction, settings: Settings, job: JobView) -> Limits:
    """Return a job's limits. An agent job's runtime defaults to its agent's timeout."""
    limits = limits_of(db, job.id)
    if agent := settings.agents.get(job.agent or ""):
        return structs.replace(limits, runtime=limits.runtime or agent.timeout_secs)
    return limits


def _usage(job: JobView, limits: Limits) -> Usage:
    memory, times = (limits.memory, job.peak_memory_bytes), (limits.runtime, job.duration_secs)
    cpus = limits.num_cpus or 0
    return Usage(job.id, job.name, job.status, job.cause, cpus, *memory, *times, job.cpu_secs)


def _recover(
    db: Transaction, settings: Settings, workflow_id: int, options: RecoveryOptions, orphans: int
) -> Recovery:
    found = Recovery(workflow_id, options.dry_run, orphans, [], [])
    most = most_memory(db, workflow_id)
    for job in jobs.matching(db, JobFilter(workflow_id, FAILURES)):
        diagnosed, new = prescribe(
            job, effective_limits(db, settings, job), options, most, verdicts.standing(db, job.id)
        )
        (found.left_alone if diagnosed.advice else found.retried).append(diagnosed)
        if diagnosed.changes:
            set_limits(db, job.id, new)
    lifecycle.reset_jobs(
        db, workflow_id, [one.id for one in found.retried], "recovered", time.time()
    )
    starting.start_in(db, settings, workflow_id, starting.RunOptions())
    return found


async def _clear_orphans(
    store: Store, settings: LiveSettings, workflow_id: int, dry_run: bool
) -> int:
    """Settle the open attempts that no worker is running, and return how many there were.

    Any supervisor settles such orphans, so this does nothing while one holds the lease.
    """

    async def orphans() -> set[int]:
        held = (await store.read(attempts.held_by, None)).values()
        return {
            one.attempt_row_id for one in held if one.workflow_id == workflow_id
        } - live_attempts(store.home)

    if (await store.read(lease.current)).is_held(time.time()):
        return 0
    found = await orphans()
    if found and not dry_run:
        with trio.move_on_after(_ORPHAN_SECS):
            async with open_supervisor(store, settings, Duty.NOBODY):
                while found & await orphans():  # noqa: ASYNC110
                    await trio.sleep(0.05)
    return len(found if dry_run else found - await orphans())


async def _run_hook(hook: str, workflow_id: int, timeout_secs: float) -> None:
    """Run the user's recovery hook with the workflow's id. Raise WorkFailed unless it succeeds."""
    script = hook if _NEEDS_NO_ARGUMENT.search(hook.strip()) else f'{hook.strip()} "$1"'
    variables = dict.fromkeys(("ORCH_WORKFLOW_ID", "TORC_WORKFLOW_ID"), str(workflow_id))
    run = partial(
        trio.run_process,
        ["bash", "-c", "--", script, "hook", str(workflow_id)],
        stdin=subprocess.DEVNULL,
        stdout=sys.stderr,
        env=os.environ | variables,
        check=False,
        deliver_cancel=kill_tree,
    )
    try:
        done = await resilience.call(resilience.Policy(timeout_secs=timeout_secs), run)
    except TimeoutError:
        raise WorkFailed(
            f"The recovery hook was killed after {format_duration(timeout_secs)}, so no job was "
            "reset. Fix it, or give it longer with --recovery-hook-timeout."
        ) from None
    if done.returncode:
        raise WorkFailed(
            f"The recovery hook exited with {done.returncode}, so no job was reset. "
            "Fix it, and recover again."
        )
