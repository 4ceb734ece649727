"""Plans the Slurm allocations that unfinished jobs need. It does no I/O."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import NamedTuple

from msgspec import structs

from config.settings import Partition, Profile
from orchestrator.slurm.profiles import walltime_of
from orchestrator.spec.schema import Scheduler
from protocol.errors import InvalidInput, quoted
from protocol.units import format_duration, format_size

_USUAL_RUNTIME = 1_800  # For a job that gives none.
_RUNNER_MB = 256
_WORKER_MB = 16
_OUR_OPTIONS = re.compile(r"--cpus-per-task[= ]\d+")
_MARGIN = 120  # Extra seconds of walltime, for the runner to start and to stop in time.


class Work(NamedTuple):
    """An unfinished job, with its dependencies and the resources that it needs."""

    blockers: list[int]  # Unfinished dependencies. Jobs with the same ones share one list.
    id: int
    name: str
    requirements: str
    scheduler: str | None
    num_cpus: int
    memory: int
    num_gpus: int
    num_nodes: int
    runtime: float | None


@dataclass(frozen=True)
class Group:
    """Jobs with the same requirements, and the allocations planned for them."""

    scheduler: Scheduler
    is_deferred: bool
    num_allocations: int
    job_ids: list[int]
    # Jobs of equal depth never wait for each other, so a trigger on one wave cannot deadlock.
    waves: list[list[int]]


def plan(
    work: list[Work], profile: Profile, origins: Mapping[str | None, Scheduler], suffix: str = ""
) -> list[Group]:
    """Group the jobs by their requirements, and plan each group's allocations.

    A group keeps the site-specific settings of its jobs' scheduler, or else of `origins[None]`.
    """
    alike = defaultdict(list)
    for job in work:
        alike[job.requirements, bool(job.blockers)].append(job)
    depths, usual = _depths(work), origins.get(None, Scheduler())
    return [
        _group(jobs, depths, profile, origins.get(jobs[0].scheduler, usual), suffix)
        for jobs in alike.values()
    ]


def _depths(work: list[Work]) -> dict[int, int]:
    """Return each job's depth in the dependency graph."""
    # A shared list of blockers becomes one node, with a negative id, to save edges.
    edges = {job.id: [-id(job.blockers)] if job.blockers else [] for job in work}
    edges |= {-id(job.blockers): job.blockers for job in work if job.blockers}
    depths: dict[int, int] = {}
    for node in TopologicalSorter(edges).static_order():
        depths[node] = 1 + max((depths[one] for one in edges.get(node, ())), default=-1)
    return depths


def _group(
    jobs: list[Work], depths: dict[int, int], profile: Profile, origin: Scheduler, suffix: str
) -> Group:
    first = jobs[0]
    need = first._replace(  # Recovery may have raised some jobs' limits.
        num_cpus=max(1, *(job.num_cpus for job in jobs)),
        memory=max(job.memory for job in jobs),
        runtime=max(job.runtime or 0 for job in jobs) or None,
    )
    partition = _smallest(need, profile, origin.partition)
    runtime = need.runtime or min(_USUAL_RUNTIME, partition.max_walltime_secs)
    levels = defaultdict(list)
    for job in jobs:
        levels[depths[job.id]].append(job)
    widest = max(map(len, levels.values()))
    at_once = 1 if need.num_nodes > 1 else min(_fitting(need, partition), widest)
    most_rounds = int(partition.max_walltime_secs // runtime)
    count = min(math.ceil(len(jobs) / (at_once * most_rounds)), widest)
    rounds = sum(math.ceil(len(level) / (at_once * count)) for level in levels.values())
    memory = math.ceil(need.memory * at_once / 2**20) + _RUNNER_MB + _WORKER_MB * at_once
    gpu = (
        re.sub(r":\d+$", "", origin.gres)
        if re.fullmatch("gpu[^,]*", origin.gres or "") and origin.gres
        else "gpu"
    )
    extra = [
        _OUR_OPTIONS.sub("", origin.extra or "").strip(),
        f"--cpus-per-task={need.num_cpus * at_once}",
    ]
    scheduler = structs.replace(
        origin,
        name=f"{first.requirements}{suffix}_{'deferred' if first.blockers else 'scheduler'}",
        partition=partition.name,
        nodes=need.num_nodes,
        walltime=walltime_of(min(rounds * runtime + _MARGIN, partition.max_walltime_secs)),
        mem=f"{min(memory, partition.memory_mb)}M" if need.memory else None,
        gres=f"{gpu}:{need.num_gpus * at_once}" if need.num_gpus else None,
        ntasks_per_node=1,
        extra=" ".join(extra).strip()
        + " --exclusive" * (need.num_nodes > 1 and "--excl" not in extra[0]),
    )
    own = {job.id for job in jobs}
    # A level that depends only on this group needs no wave: its allocations are still running.
    waves = [
        [job.id for job in level]
        for _, level in sorted(levels.items())
        if not all(map(own.issuperset, {id(job.blockers): job.blockers for job in level}.values()))
    ]
    return Group(scheduler, bool(first.blockers), count, sorted(own), waves)


def _fitting(need: Work, partition: Partition) -> int:
    """Return how many such jobs fit on one of the partition's nodes at once."""
    room = (
        (partition.cpus, need.num_cpus),
        (partition.memory_mb << 20, need.memory),
        (partition.gpus, need.num_gpus),
    )
    return min(has // asked for has, asked in room if asked)


def _smallest(need: Work, profile: Profile, chosen: str | None) -> Partition:
    """Return the chosen partition if the job fits it, or else the smallest that it fits."""
    fit = [
        one
        for one in profile.partitions
        if (one.automatic or one.name == chosen)
        and _fitting(need, one)
        and (need.runtime or 0) <= one.max_walltime_secs
    ]
    if not fit:
        raise InvalidInput(
            f"job {quoted(need.name)} fits no partition: it asks for {need.num_cpus} CPUs, "
            f"{format_size(need.memory)} of memory, {need.num_gpus} GPUs and a runtime of "
            f"{format_duration(need.runtime or 0)}. See `orch slurm profiles` for walltimes."
        )
    fit = [one for one in fit if one.name == chosen] or fit
    return min(fit, key=lambda one: (one.gpus, one.memory_mb, one.cpus, one.max_walltime_secs))
