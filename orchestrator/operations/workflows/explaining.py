"""Explains why a job has its current status, for `orch why`."""

import time

from msgspec import structs

from config.settings import Settings
from orchestrator.actors.planner.gates import Gates
from orchestrator.actors.planner.routing import lack_of_runners
from orchestrator.log_files import stderr_lines
from orchestrator.store.agents import health, standing
from orchestrator.store.cluster import allocations
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph.prompting import with_profiles
from orchestrator.store.queries import attempts, jobs, queues, runs, trials, workflows
from orchestrator.store.service import daemons, lease
from orchestrator.worker.logs import is_full
from protocol.errors import quoted
from protocol.status import Hold, JobStatus, Reason, WorkflowState
from protocol.units import format_duration, format_size
from protocol.views import Explanation, JobView
from resilience.hosts import LONGEST_HOLD_SECS

_MOST_JOBS = 20
_TAIL_LINES = 10


async def explain(
    store: Store, settings: Settings, key: str, workflow_id: int | None = None
) -> Explanation:
    """Return why a job is waiting or has failed, with its attempts and its latest stderr."""
    found = await store.read(_explain, settings, key, workflow_id)
    failures = [attempt for attempt in found.attempts[-1:] if attempt.cause]
    tail = stderr_lines(failures[0], _TAIL_LINES) if failures else []
    return structs.replace(found, stderr_tail=[settings.scrubbed(line) for line in tail])


def _explain(db: Transaction, settings: Settings, key: str, workflow_id: int | None) -> Explanation:
    job = jobs.find(db, key, workflow_id)
    waiting_for: list[JobView] = []
    caused_by: list[JobView] = []
    match job.job_status:
        case JobStatus.BLOCKED if job.reason is Reason.AWAITING_APPROVAL:
            reason = (
                f"it waits for an answer to {quoted(job.note or '')}. "
                f"Run `orch approve {job.id}` or `orch reject {job.id}`"
            )
        case JobStatus.BLOCKED:
            waiting_for, count = jobs.unfinished_blockers(db, job.id, _MOST_JOBS)
            more = f" and {count - 1:,} more" if count > 1 else ""
            reason = f"it waits for {quoted(waiting_for[0].name)}{more}{_standstill(db, job)}"
        case JobStatus.READY if job.reason is Reason.HOST_IN_DOUBT:
            reason = (
                f"{job.note}. It runs again if so, and otherwise fails, at most "
                f"{format_duration(LONGEST_HOLD_SECS)} after it started{_standstill(db, job)}"
            )
        case JobStatus.READY:
            waiting_for = jobs.holders(db, job.id)
            reason = _why_not_started(db, settings, job, waiting_for)
        case JobStatus.CANCELED if job.reason is not Reason.CANCELED_BY_USER:
            caused_by = _root_causes(db, job)
            reason = job.note or ""
        case _:
            reason = _usual_reason(db, job)
    if miss := jobs.hold_of(db, job.id)[1]:
        reason = f"{reason.rstrip('.')}. It was not taken from the cache, because {miss}"
    for host, count in trials.given_back(db, job.id).items():
        some = "An attempt" if count == 1 else f"{count} attempts"
        reason = f"{reason.rstrip('.')}. {some} on {host} spent no retry: that host was set aside"
    tried = jobs.attempts_of(db, job.id)
    return Explanation(job.id, job.name, job.status, reason, waiting_for, caused_by, tried, [])


def _usual_reason(db: Transaction, job: JobView) -> str:
    match job.job_status:
        case JobStatus.UNINITIALIZED if after := workflows.get(db, job.workflow_id).after:
            return f"its workflow waits for workflow {after} to end"
        case JobStatus.UNINITIALIZED if schedule := runs.get(db, job.id).schedule:
            return f"it waits for an earlier run of the schedule {quoted(schedule)} to end"
        case JobStatus.UNINITIALIZED:
            return f"its workflow has not been started. Start it: orch run {job.workflow_id}"
        case JobStatus.PENDING:
            return f"it has been claimed, and is about to start{_standstill(db, job)}"
        case JobStatus.RUNNING if job.started_at:
            ago = format_duration(max(0, time.time() - job.started_at.timestamp()))
            return f"attempt {job.attempt_id} started {ago} ago{_standstill(db, job)}"
        case JobStatus.COMPLETED:
            own = (
                f"attempt {job.attempt_id} succeeded" if job.started_at else "its copies have ended"
            )
            return (
                f"it was taken from the cache: {job.note}"
                if job.reason is Reason.CACHED
                else job.note or own
            )
        case JobStatus.DISABLED if job.reason is Reason.SKIPPED:
            return f"it was skipped: {job.note}"
        case JobStatus.DISABLED:
            return "its file says `disabled: true`"
        case JobStatus.PENDING_FAILED:
            remedy = f"See `orch triage {job.workflow_id}`"
            return f"{job.note}, which no rule matches, so it waits for a decision. {remedy}"
        case _:
            return job.note or job.status


def _why_not_started(
    db: Transaction, settings: Settings, job: JobView, holders: list[JobView]
) -> str:
    """Return why a ready job has not started."""
    queue = queues.get(db, jobs.queue_of(db, job.id))
    held = attempts.open_attempts(db).values()
    settings = with_profiles(db, settings)
    circuits, now = health.circuits(db), time.time()
    profiles = standing.of_profiles(db, circuits, now)
    gates = Gates(settings, circuits, health.paces(db), held, now, None, lambda: profiles)
    standstill = _standstill(db, job)
    if obstacle := gates.obstacle(gates.diverted(queue)):
        return f"it waits, and spends no attempts: {obstacle}{standstill}"
    if standstill:
        return f"it could start{standstill}"
    if jobs.hold_of(db, job.id)[0] == Hold.CACHE and not holders:
        return "its files are being compared with the cache"
    if is_full(folder := workflows.get(db, job.workflow_id).output_dir):
        return f"it waits for space: the disk that holds {folder} is full"
    if holders and holders[0].id == job.id:
        return "it waits for its last attempt to stop"
    if holders:
        return f"it waits for the {holders[0].hook} script {quoted(holders[0].name)} to end"
    if job.not_before and (left := job.not_before.timestamp() - time.time()) > 0:
        return f"it is backing off: attempt {job.attempt_id} is due in {format_duration(left)}"
    return _lack_of_room(db, settings, job, queue)


def _lack_of_room(db: Transaction, settings: Settings, job: JobView, queue: queues.Queue) -> str:
    if reason := lack_of_runners(db, settings, queue, time.time()):
        return f"it waits, because {reason}"
    if queue.labels:
        return "it waits for room on a runner that has its labels. See `orch runners`"
    if queue.on_slurm and not queue.is_for_actions:
        if allocations.count_live(db, job.workflow_id):
            whose = f" of the scheduler {quoted(queue.scheduler)}" if queue.scheduler else ""
            return (
                f"it waits for an allocation{whose}. See `orch slurm allocations {job.workflow_id}`"
            )
        return (
            f"it has no allocation. Ask for one: orch slurm regenerate {job.workflow_id} --submit"
        )
    if settings.supervisor.local_slots == 0:
        return "it waits for a runner that has room, since local_slots is 0. See `orch runners`"
    if queue.max_parallel is not None:
        return f"it waits for a slot: the workflow runs {queue.max_parallel} at a time"
    if slots := next((daemon.slots for daemon in daemons.living(db, "supervisor")), None):
        return f"it waits for a slot: the supervisor runs {slots} at a time"
    asked = [
        f"{queue.num_cpus} CPU{'' if queue.num_cpus == 1 else 's'}",
        f"{format_size(queue.memory)} of memory" if queue.memory else "",
        f"{queue.num_gpus} GPU{'' if queue.num_gpus == 1 else 's'}" if queue.num_gpus else "",
    ]
    return f"it waits for {', '.join(filter(None, asked))} to be free"


def _standstill(db: Transaction, job: JobView) -> str:
    """Return a clause to append if the workflow is paused or unsupervised, or an empty string."""
    workflow = workflows.get(db, job.workflow_id)
    remedy = f"Resume it: orch run {workflow.id}"
    if workflow.state is WorkflowState.PAUSED:
        return f", but its workflow was interrupted. {remedy}"
    if workflow.settled or lease.is_served(db, workflow.id, time.time()):
        return ""
    return f", but nothing is supervising its workflow. {remedy}"


def _root_causes(db: Transaction, job: JobView) -> list[JobView]:
    """Follow a cascade of cancellations back to the jobs that began it."""
    roots: list[JobView] = []
    seen, cascade = {job.id}, [job]
    while cascade and len(roots) < _MOST_JOBS:
        for blocker in jobs.failed_blockers(db, cascade.pop().id, _MOST_JOBS):
            if blocker.id not in seen:
                seen.add(blocker.id)
                follows = blocker.reason is Reason.DEPENDENCY_FAILED
                (cascade if follows else roots).append(blocker)
    return roots
