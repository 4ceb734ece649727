"""Plans the Slurm allocations that unfinished jobs need. It does no I/O."""

import math
import re
from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field
from graphlib import TopologicalSorter
from typing import NamedTuple

from msgspec import Struct, structs

from config.settings import Profile
from orchestrator.slurm import options, profiles
from orchestrator.slurm.options import Room
from orchestrator.slurm.profiles import Detected, walltime_of
from orchestrator.spec.schema import Action, Scheduler
from protocol.errors import InvalidInput, quoted
from protocol.units import format_duration, format_size

USUAL_RUNTIME = 1_800  # For a job that gives none.
_RUNNER_MB = 256
_WORKER_MB = 16
_MARGIN = 120  # Extra seconds of walltime, for the runner to start and to stop in time.


class Work(NamedTuple):
    """An unfinished job, with its dependencies and the resources that it needs."""

    blockers: Sequence[int]  # Unfinished dependencies. Jobs with the same ones share one list.
    id: int
    name: str
    requirements: str
    scheduler: str | None
    num_cpus: int
    memory: int
    num_gpus: int
    num_nodes: int
    runtime: float | None

    @property
    def shape(self) -> "Work":
        """Return a key that is equal for jobs that ask for the same."""
        return self._replace(blockers=(), id=0, name="")


class Overrides(Struct, frozen=True):
    """What was given at submission. It takes the place of what schedulers and the file say."""

    account: str | None = None
    partition: str | None = None
    qos: str | None = None
    walltime: str | None = None


@dataclass(frozen=True)
class Site:
    """Everything besides its jobs that a workflow's allocations are planned from."""

    profile: Profile
    own: Mapping[str, Scheduler] = field(default_factory=dict)  # The schedulers in its file.
    actions: Sequence[Action] = ()  # The `schedule_nodes` actions in its file.
    defaults: Mapping[str, str] = field(default_factory=dict)
    overrides: Overrides = field(default_factory=Overrides)

    @property
    def origin(self) -> Scheduler:
        """Return what a planned scheduler starts from, if the file has none."""
        return overridden(Scheduler(), **structs.asdict(self.overrides))

    def options(self, scheduler: Scheduler) -> dict[str, str]:
        return options.effective(scheduler, self.defaults)

    def action_for(self, name: str | None) -> Action:
        """Return an action for one allocation, with the options that the file gives it."""
        plain = Action("on_workflow_start", "schedule_nodes", scheduler=name)
        written = next((one for one in self.actions if one.scheduler == name), plain)
        return structs.replace(
            plain,
            start_one_worker_per_node=written.start_one_worker_per_node,
            max_parallel_jobs=written.max_parallel_jobs,
        )

    def misfit(self, job: Work, scheduler: Scheduler) -> str | None:
        """Return why the job does not fit the scheduler's allocations, or None if it does."""
        action = self.action_for(name := scheduler.name or "")
        if job.num_nodes > 1 and action.start_one_worker_per_node:
            return (
                f"it needs {job.num_nodes} nodes, and the action for the scheduler {quoted(name)} "
                "has start_one_worker_per_node"
            )
        given = self.options(scheduler)
        slots = action.max_parallel_jobs
        return options.misfit(job, job.runtime or 0, name, given, self.profile, slots)

    def scheduler_for(self, job: Work) -> Scheduler | None:
        """Return the file's scheduler that the job names, or else the one that suits it best."""

        def unsuitability(one: Scheduler) -> tuple[bool, ...]:
            given = self.options(one)
            return (
                self.misfit(job, one) is not None,
                bool(options.gpus(given)) != bool(job.num_gpus),
                (options.nodes(given) > 1) != (job.num_nodes > 1),
            )

        named = self.own.get(job.scheduler or "")
        return named or min(self.own.values(), key=unsuitability, default=None)

    def group_of(self, job: Work) -> str:
        """Return the name of the scheduler that supplies the job."""
        own = self.scheduler_for(job)
        return (own and own.name) or f"{job.requirements}_scheduler"


@dataclass(frozen=True)
class Group:
    """Jobs with the same requirements, and the allocations planned for them."""

    scheduler: Scheduler
    is_deferred: bool
    num_allocations: int
    job_ids: list[int]
    # Jobs of equal depth never wait for each other, so a trigger on one wave cannot deadlock.
    waves: list[list[int]]
    origin: str | None = None  # The scheduler whose settings it keeps.
    is_bound: bool = False  # Its jobs name that scheduler.


def plan(
    work: list[Work], profile: Profile, origins: Mapping[str | None, Scheduler], suffix: str = ""
) -> list[Group]:
    """Group the jobs by their requirements, and plan each group's allocations.

    A group keeps the site-specific settings of its jobs' scheduler, or else of `origins[None]`.
    """
    return plan_at(work, Site(profile, {name or "": one for name, one in origins.items()}), suffix)


def plan_at(work: list[Work], site: Site, suffix: str) -> list[Group]:
    """Plan all the allocations that the jobs need, for each group of jobs that are alike."""
    alike = defaultdict(list)
    for job in work:
        bound = job.scheduler if job.scheduler in site.own else None
        alike[bound, None if bound else job.requirements, bool(job.blockers)].append(job)
    depths = _depths(work)
    return [_group(jobs, depths, site, suffix) for jobs in alike.values()]


def overridden(scheduler: Scheduler, **given: str | None) -> Scheduler:
    """Return the scheduler with these keys, even if `extra` had the same options."""
    keys = {key: value for key, value in given.items() if value}
    names = re.compile("|".join("time" if key == "walltime" else key for key in keys))
    return structs.replace(scheduler, extra=options.without(scheduler.extra, names) or None, **keys)


def longest_job(walltime: float, elapsed: float) -> float:
    """Return the longest runtime of a job that a runner takes, this long after its start."""
    is_fresh = elapsed < min(120, walltime / 20)
    return walltime if is_fresh else walltime - elapsed - min(60, walltime / 4)


def largest(jobs: Sequence[Work]) -> Work:
    """Return a job as large as any of these. Recovery may have raised the limits of some."""
    return jobs[0]._replace(
        num_cpus=max(1, *(job.num_cpus for job in jobs)),
        memory=max(job.memory for job in jobs),
        num_gpus=max(job.num_gpus for job in jobs),
        num_nodes=max(job.num_nodes for job in jobs),
        runtime=max(job.runtime or 0 for job in jobs) or None,
    )


def _depths(work: list[Work]) -> dict[int, int]:
    """Return each job's depth in the dependency graph."""
    # A shared list of blockers becomes one node, with a negative id, to save edges.
    edges: dict[int, Sequence[int]] = {
        job.id: [-id(job.blockers)] if job.blockers else [] for job in work
    }
    edges |= {-id(job.blockers): job.blockers for job in work if job.blockers}
    depths: dict[int, int] = {}
    for node in TopologicalSorter(edges).static_order():
        depths[node] = 1 + max((depths[one] for one in edges.get(node, ())), default=-1)
    return depths


def _group(jobs: list[Work], depths: dict[int, int], site: Site, suffix: str) -> Group:
    first, need = jobs[0], largest(jobs)
    origin = site.scheduler_for(need) or site.origin
    partition = choose_partition(need, site, origin)
    walltime = _fixed_walltime(site, origin) or partition.max_walltime_secs
    runtime = need.runtime or min(USUAL_RUNTIME, walltime)
    levels = defaultdict(list)
    for job in jobs:
        levels[depths[job.id]].append(job)
    widest = max(map(len, levels.values()))
    at_once = min(fitting(need, partition), widest)
    most_rounds = max(1, int((walltime - _MARGIN) // runtime))
    count = min(math.ceil(len(jobs) / (at_once * most_rounds)), widest)
    rounds = sum(math.ceil(len(level) / (at_once * count)) for level in levels.values())
    is_bound = first.scheduler in site.own
    stem = first.scheduler if is_bound else first.requirements
    name = f"{stem}{suffix}_{'deferred' if first.blockers else 'scheduler'}"
    scheduler = sized(name, origin, site, need, partition, at_once, rounds * runtime)
    own = {job.id for job in jobs}
    # A level that depends only on this group needs no wave: its allocations are still running.
    waves = [
        [job.id for job in level]
        for _, level in sorted(levels.items())
        if not all(map(own.issuperset, {id(job.blockers): job.blockers for job in level}.values()))
    ]
    return Group(scheduler, bool(first.blockers), count, sorted(own), waves, origin.name, is_bound)


def sized(
    name: str,
    origin: Scheduler,
    site: Site,
    need: Work,
    partition: Detected,
    at_once: int,
    seconds: float,
) -> Scheduler:
    """Return a scheduler like `origin`, with room to run `at_once` such jobs for `seconds`."""
    memory = math.ceil(need.memory * at_once / 2**20) + _RUNNER_MB + _WORKER_MB * at_once
    gres = site.options(origin).get("gres", "")
    gpu = re.sub(r":\d+$", "", gres) if re.fullmatch("gpu[^,]*", gres) else "gpu"
    extra = [options.without(origin.extra), f"--cpus-per-task={need.num_cpus * at_once}"]
    if "ntasks" in options.normalized(site.defaults):
        extra.append(f"--ntasks={need.num_nodes}")
    if need.num_nodes > 1 and "--excl" not in extra[0]:
        extra.append("--exclusive")
    walltime = min(seconds + _MARGIN, partition.max_walltime_secs)
    return structs.replace(
        origin,
        name=name,
        partition=partition.name,
        nodes=need.num_nodes,
        walltime=walltime_of(max(_fixed_walltime(site, origin) or walltime, need.runtime or 0)),
        mem=f"{min(memory, partition.memory_mb)}M" if need.memory else None,
        gres=f"{gpu}:{need.num_gpus * at_once}" if need.num_gpus else None,
        ntasks_per_node=1,
        extra=" ".join(extra).strip(),
    )


def _fixed_walltime(site: Site, origin: Scheduler) -> int | None:
    """Return the walltime that every planned allocation is to have, if one was given."""
    written = None if origin.name else options.normalized(site.defaults).get("time")
    return profiles.seconds_of(site.overrides.walltime or written or "")


def fitting(need: Work, partition: Detected) -> int:
    """Return how many such jobs fit in one allocation of the partition at once."""
    node = Room(partition.cpus, partition.memory_mb << 20, partition.gpus, partition.max_nodes)
    return int(min(node.at_once(need), partition.cpus))


def choose_partition(
    need: Work,
    site: Site,
    origin: Scheduler,
    seconds: float = 0,
    avoided: Container[str | None] = (),
) -> Detected:
    """Return the partition that was asked for, or else the smallest that will take the job.

    It prefers one that allows `seconds`, and is not `avoided`. Only the partition of one of the
    file's schedulers gives way if the job has outgrown it. Raises InvalidInput if none fits.
    """
    given = site.options(origin)
    chosen = given["partition"].split(",") if "partition" in given else []
    is_fixed = chosen and (site.overrides.partition or not origin.name)
    shortest = max(need.runtime or 0, _fixed_walltime(site, origin) or 0)
    kinds = profiles.detected(site.profile)
    if options.uses_one_thread(given):
        kinds = tuple(structs.replace(one, cpus=max(1, one.cpus // one.threads)) for one in kinds)
    fit = [
        one
        for one in kinds
        if (one.name in chosen or (one.automatic and not is_fixed))
        and fitting(need, one)
        and one.min_nodes <= need.num_nodes
        and shortest <= one.max_walltime_secs
    ]
    if not fit:
        where = f"does not fit the partition {quoted(given['partition'])}" if is_fixed else None
        nodes = f"{need.num_nodes} nodes, " * (need.num_nodes > 1)
        raise InvalidInput(
            f"job {quoted(need.name)} {where or 'fits no partition'}: it asks for {nodes}"
            f"{need.num_cpus} CPUs, {format_size(need.memory)} of memory, {need.num_gpus} GPUs "
            f"and a walltime of {format_duration(shortest)}. See `orch slurm profiles`."
        )
    wanted = max(seconds, (need.runtime or 0) + _MARGIN)
    return min(
        fit,
        key=lambda one: (
            one.name not in chosen,
            one.name in avoided,
            not one.admits(given.get("account"), given.get("qos")),
            bool(one.gpus),
            max(0, wanted - one.max_walltime_secs),
            not one.is_default,
            (one.gpus, one.memory_mb, one.cpus, one.max_walltime_secs),
        ),
    )


def with_share(scheduler: Scheduler, jobs: Sequence[Work], site: Site) -> Scheduler:
    """Give a scheduler that asks only for GPUs the CPUs and memory that go with them.

    Slurm would grant one core. It gets its GPUs' share of a node, and at least what a job needs.
    """
    given = site.options(scheduler)
    if options.is_whole_node(given) or options.asks_for_cpus(given):
        return scheduler
    count, need = options.gpus(given), largest(jobs) if jobs else None
    cpus, megabytes = (need.num_cpus, need.memory / 2**20) if need else (1, 0)
    kinds = profiles.kinds_of(site.profile, given.get("partition"))
    if kinds := [one for one in kinds if one.gpus >= count]:
        threads = options.uses_one_thread(given)
        share = min(
            one.cpus // (one.threads if threads else 1) * count // one.gpus for one in kinds
        )
        cpus = max(cpus, share)
        megabytes = max(megabytes, min(one.memory_mb * count // one.gpus for one in kinds))
    else:
        cpus, megabytes = cpus * count, megabytes and megabytes * count + _RUNNER_MB
    has_memory = options.asks_for_memory(given) or not megabytes
    return structs.replace(
        scheduler,
        mem=scheduler.mem if has_memory else f"{math.ceil(megabytes)}M",
        extra=f"{scheduler.extra or ''} --cpus-per-task={cpus}".strip(),
    )
