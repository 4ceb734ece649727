"""Resets jobs so that they run again: by status, by name, or because they are out of date."""

import json
import os
import time
from collections.abc import Iterator

from orchestrator.operations.workflows.starting import place_of
from orchestrator.spec.graph import Graph
from orchestrator.store import lifecycle
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph import environments, lineage
from orchestrator.store.graph.creating import rewrite_workflow
from orchestrator.store.queries import attempts, jobs, workflows
from orchestrator.store.queries.jobs import JobFilter
from protocol.errors import Conflict, quoted
from protocol.recovery import JobReset, Reset
from protocol.status import RERUN_AS_FAILED, JobStatus, Reason, WorkflowState
from protocol.views import JobView, WorkflowView

_DEPENDANT_REASON = "it depends on a job that runs again"


async def reset_status(store: Store, workflow_id: int, failed_only: bool, keys: list[str]) -> Reset:
    """Reset the jobs named by `keys`, or all jobs. `failed_only` limits it to unsuccessful ones."""

    def reset(db: Transaction) -> Reset:
        workflow = workflows.get(db, workflow_id)
        wanted = JobFilter(workflow_id, RERUN_AS_FAILED if failed_only else ())
        named = [jobs.find_surely(db, key, workflow_id) for key in keys]
        reasons = {
            job.id: f"it was {job.status}"
            for job in named or jobs.matching(db, wanted)
            if job.job_status in RERUN_AS_FAILED
            or not (failed_only or job.status == "uninitialized" or _is_switched_off(job))
        }
        others = lifecycle.reset_jobs(db, workflow_id, reasons, "reset", time.time(), Reason.RESET)
        return _reset_report(db, workflow, reasons | dict.fromkeys(others, _DEPENDANT_REASON))

    return await store.request(reset)


def _is_switched_off(job: JobView) -> bool:
    return job.job_status is JobStatus.DISABLED and job.reason is not Reason.SKIPPED


async def reinitialize(store: Store, workflow_id: int, graph: Graph | None, dry_run: bool) -> Reset:
    """Start a new run, in which only what is out of date runs again."""
    transact = store.dry_run if dry_run else store.request
    return await transact(_reinitialize, workflow_id, graph, dry_run)


def _reinitialize(db: Transaction, workflow_id: int, graph: Graph | None, dry_run: bool) -> Reset:
    workflow, now = workflows.get(db, workflow_id), time.time()
    if any(one.workflow_id == workflow_id for one in attempts.open_attempts(db).values()):
        raise Conflict(
            f"Workflow {workflow_id} has jobs running. "
            f"Stop them, or wait for them with `orch wait {workflow_id}`."
        )
    reasons: dict[int, str] = {}
    removed: list[str] = []
    if graph:
        before = lineage.definitions(db, workflow_id)
        names = set(lineage.names(db, workflow_id).values())
        if graph.workflow.name != workflow.name and names.isdisjoint(j.name for j in graph.jobs):
            raise Conflict(f"That file is no edit of {quoted(workflow.name)}. Check its path.")
        lifecycle.remove_copies_before_edit(db, workflow_id, graph)
        removed = rewrite_workflow(db, workflow_id, graph, now)
        for job_id, after in lineage.definitions(db, workflow_id).items():
            if after != before.get(job_id):
                reasons[job_id] = "its definition changed" if job_id in before else "it is new"
        freed = lifecycle.follow_new_barriers(db, workflow_id)
        reasons = dict.fromkeys(freed, "it no longer depends on what failed") | reasons
    if workflow.state is not WorkflowState.CREATED:
        reasons = dict(_out_of_date(db, workflow)) | reasons
        reasons |= dict.fromkeys(
            lifecycle.reinitialize(db, workflow, reasons, now), _DEPENDANT_REASON
        )
    return _reset_report(db, workflows.get(db, workflow_id), reasons, dry_run, removed)


def _out_of_date(db: Transaction, workflow: WorkflowView) -> Iterator[tuple[int, str]]:
    """Yield the id of each out-of-date job with the reason. Also clear ephemeral user data."""
    for job_id in lineage.clear_ephemeral_data(db, workflow.id):
        yield job_id, "it writes ephemeral user data"
    for job_id, name in lineage.readers_of_changed_data(db, workflow.id):
        yield job_id, f"its user data {quoted(name or '')} changed"
    environment = json.loads(environments.as_json(db, workflow.id))
    uses = lineage.file_uses(db, workflow.id)
    paths = {use.path for use in uses}
    changed = {path: _changed_at(place_of(path, workflow.folder, environment)) for path in paths}
    for use in uses:
        when = changed[use.path]
        if use.is_output and when is None:
            yield use.job_id, f"its output {use.path} is missing"
        elif not use.is_output and use.since and (when is None or when > use.since):
            yield use.job_id, f"its input {use.path} {'changed' if when else 'is missing'}"


def _changed_at(path: str) -> float | None:
    """Return when a file last changed, or None if it is missing.

    This uses ctime, which unlike mtime also advances when an older file is moved into its place.
    """
    try:
        return max(os.stat(path).st_ctime, os.lstat(path).st_ctime)
    except OSError:
        return None


def _reset_report(
    db: Transaction,
    workflow: WorkflowView,
    reasons: dict[int, str],
    dry_run: bool = False,
    removed: list[str] | None = None,
) -> Reset:
    names = lineage.names(db, workflow.id).items()
    found = [JobReset(job_id, name, reasons[job_id]) for job_id, name in names if job_id in reasons]
    return Reset(workflow.id, workflow.run_id, found, dry_run, removed or [])
