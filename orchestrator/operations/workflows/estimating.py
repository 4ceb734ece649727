"""Adds to an unfinished workflow how long it has run, and estimates how much longer it will."""

import os
import time
from collections import defaultdict
from collections.abc import Collection
from datetime import datetime
from graphlib import TopologicalSorter
from typing import NamedTuple

from msgspec import structs

from orchestrator.store.db.rows import Transaction
from orchestrator.store.queries import timing
from orchestrator.store.queries.timing import Unfinished
from protocol.status import OUTSTANDING, UNDER_WAY, JobStatus, WorkflowState
from protocol.views import WorkflowView

_MOST_JOBS = 2_000  # In a larger workflow, this many stand for the rest.
_DISPATCH_SECS = 0.002  # About what orch adds to each job.
_COSTLY_SECS = 0.03
_SHARE_FOR_READINGS = 0.02


class _Reading(NamedTuple):
    taken_at: float
    good_until: float
    duration: float | None
    left: float | None


# The times of a very large workflow are reused for a few seconds, so that a client which polls the
# server takes no more than a small share of a CPU from the jobs.
_cached_readings: dict[tuple[int, datetime], _Reading] = {}


def with_times(db: Transaction, workflow: WorkflowView) -> WorkflowView:
    """Return the workflow with `duration_secs` and `time_left_secs` as they are now."""
    if workflow.state in (WorkflowState.CREATED, WorkflowState.DONE):
        return workflow
    now = time.time()
    key, is_running = (workflow.id, workflow.created_at), _is_running(workflow)
    if (
        is_running
        and (kept := _cached_readings.get(key))
        and kept.taken_at <= now < kept.good_until
    ):
        duration, left = (kept.duration or 0) + now - kept.taken_at, kept.left
        return structs.replace(workflow, duration_secs=duration, time_left_secs=left)
    began = time.thread_time()
    figures = timing.duration(db, workflow.id, now), time_left(db, workflow, now)
    _cached_readings.pop(key, None)
    if is_running and (cost := time.thread_time() - began) > _COSTLY_SECS:
        _cached_readings[key] = _Reading(now, now + cost / _SHARE_FOR_READINGS, *figures)
    return structs.replace(workflow, duration_secs=figures[0], time_left_secs=figures[1])


def _is_running(workflow: WorkflowView) -> bool:
    is_active = workflow.state is WorkflowState.ACTIVE and not workflow.stalled
    return is_active and workflow.count(*UNDER_WAY) > 0


def time_left(db: Transaction, workflow: WorkflowView, now: float) -> float | None:
    """Estimate the seconds until the workflow ends, or return None if there is no basis for it.

    It needs at least as long as its longest chain of jobs, and as all its work spread evenly.
    """
    if not _is_running(workflow):
        return None
    jobs = timing.unfinished(db, workflow.id, workflow.name, _MOST_JOBS)
    if not (expected := _expected(jobs, timing.completed(db, workflow.id))):
        return None
    left = {job.id: expected[job.id] - (now - (job.running_since or now)) for job in jobs}
    overrun = -min(left.values())
    left = {job_id: max(0, seconds) for job_id, seconds in left.items()}
    unseen = workflow.count(*OUTSTANDING) - len(jobs)
    work = sum(left.values()) + unseen * _mean(expected.values())
    estimate = max(work / _width(workflow), _longest_chain(db, jobs, left, now))
    # A job that is later than all that remains shows that the estimate is worthless.
    return round(estimate, 1) if estimate > overrun else None


def _expected(
    jobs: list[Unfinished], completed: list[tuple[str | int | None, float]]
) -> dict[int, float] | None:
    """Return how long each job should take, or None if no job has been timed yet.

    A job goes by its family, or else by an earlier run of itself, or else by all the other jobs.
    """
    by_family = defaultdict(list)
    for family, took in completed:
        by_family[family].append(took)
    means = {family: _mean(times) for family, times in by_family.items() if family is not None}
    known = [took for _, took in completed]
    known += [job.took_before for job in jobs if job.took_before is not None]
    if not known:
        return None
    usual = _mean(known)

    def guess(job: Unfinished) -> float:
        if job.family is not None and job.family in means:
            return means[job.family]
        return usual if job.took_before is None else job.took_before

    return {job.id: guess(job) + _DISPATCH_SECS if job.has_process else 0 for job in jobs}


def _width(workflow: WorkflowView) -> int:
    """Return how many jobs can run at once. While some wait for room, that many are running."""
    running = workflow.count(JobStatus.RUNNING)
    if running and workflow.count(JobStatus.READY):
        return running
    return workflow.max_parallel or max(running, os.cpu_count() or 1)


def _longest_chain(
    db: Transaction, jobs: list[Unfinished], left: dict[int, float], now: float
) -> float:
    """Return the time that the jobs would need with unlimited room."""
    waits_for: dict[int, list[int]] = defaultdict(list)  # A barrier is its id, negated.
    for barrier_id, job_id in timing.memberships(db, left):
        waits_for[-barrier_id].append(job_id)
    waits_for.update({job.id: [-job.barrier_id] if job.barrier_id else [] for job in jobs})
    backoffs = {job.id: max(0, job.not_before - now) for job in jobs if job.not_before}
    ends: dict[int, float] = {}
    for node in TopologicalSorter(waits_for).static_order():
        begins = max([backoffs.get(node, 0), *(ends[other] for other in waits_for.get(node, ()))])
        ends[node] = begins + left.get(node, 0)
    return max(ends.values())


def _mean(seconds: Collection[float]) -> float:
    return sum(seconds) / len(seconds)  # `statistics` is slow to import.
