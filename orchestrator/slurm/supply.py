"""Decides which allocations a running workflow needs next. It does no I/O.

A group of jobs gets one allocation as soon as it has a job that could start. It gets more, one at
a time, while measured durations say that its jobs would otherwise wait for long.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from msgspec import Struct, structs

from config.settings import SlurmSettings
from orchestrator.slurm import options, planning, profiles
from orchestrator.slurm.options import Room
from orchestrator.slurm.planning import Site, Work
from orchestrator.spec.schema import Action, Scheduler
from protocol.cluster import Fault
from protocol.errors import InvalidInput, quoted
from resilience import RetryPolicy

MOST_FAULTS = 3
_LONG_WAIT = 60  # Another allocation is worth its start once the ready jobs need this long.
_SHORT_WAIT = 5  # The same, while the group has only a fraction of a node.
_USUAL_WALLTIME = 3_600  # Short allocations start sooner, and the next one is asked for in time.
_GROWTH = 4
_LONGEST_BACKOFF_MS = 600_000


class Demand(NamedTuple):
    """Jobs that ask for the same, of which at least one could start now."""

    job: Work  # It stands for all of them, and has their longest runtime.
    ready: int
    running: int = 0
    blocked: int = 0
    seconds: float = 0  # How long one takes, as measured so far.
    cut_after: float = 0  # The longest that one with no runtime ran before it was lost.
    claimed_at: float = 0  # When one of them was last handed to a runner.


class Allocation(NamedTuple):
    """One of the workflow's allocations, live or ended."""

    id: int
    scheduler: str
    spec: Scheduler
    action: Action
    created_at: float
    state: str = "requested"
    rooms: tuple[Room, ...] = ()  # What its runners have offered.
    started_at: float | None = None
    ended_at: float | None = None
    has_worked: bool = False
    is_supplied: bool = True  # The supply asked for it, and not an action.
    fault: Fault | None = None
    note: str | None = None


class Request(NamedTuple):
    """An allocation to ask for."""

    scheduler: Scheduler
    action: Action


class Decision(Struct):
    """What to do about a workflow's allocations."""

    requests: list[Request] = []
    surplus: list[int] = []  # These are queued, and no job needs them.
    obstacle: str | None = None  # Why some jobs get no allocation until a person steps in.


def backoff(failures: int, settings: SlurmSettings) -> float:
    """Return the seconds to wait before asking again, after this many failures in a row."""
    first = math.ceil(settings.poll_secs * 1000)
    return RetryPolicy(MOST_FAULTS, first, max(first, _LONGEST_BACKOFF_MS)).delay(failures)


def decide(
    demands: Sequence[Demand],
    known: Sequence[Allocation],
    site: Site,
    settings: SlurmSettings,
    now: float,
    most: float = math.inf,
) -> Decision:
    """Return at most `most` requests, and the queued allocations that can be given up."""
    decision, groups = Decision(), _grouped(demands, known, site, now)
    for group in sorted(groups.values(), key=lambda one: len(one.live)):
        if not group.needs_more(settings.max_queued):
            continue
        faults = group.faults()
        if len(faults) >= MOST_FAULTS or any(one.fault is Fault.UNREACHABLE for one in faults):
            decision.obstacle = _given_up(group.name, faults)
        elif not faults or now >= (faults[-1].ended_at or 0) + backoff(len(faults), settings):
            try:
                request = group.request()
            except InvalidInput as error:
                decision.obstacle = str(error).rstrip(".")
                continue
            if len(decision.requests) < most:
                decision.requests.append(request)
    decision.surplus = [
        one.id
        for one in known
        if one.is_supplied and one.state in ("requested", "pending") and one.scheduler not in groups
    ]
    return decision


def preview(work: Sequence[Work], site: Site) -> list[tuple[Request, bool]]:
    """Return each group's first allocation, and whether it has a job that waits for no other.

    Raises InvalidInput if a job fits nowhere.
    """
    alike: dict[Work, list[Work]] = defaultdict(list)
    for job in work:
        alike[job.shape].append(job)
    groups = _grouped([Demand(jobs[0], len(jobs)) for jobs in alike.values()], [], site, 0)
    first = {
        site.group_of(jobs[0]) for jobs in alike.values() if not all(job.blockers for job in jobs)
    }
    return [(group.request(), name in first) for name, group in groups.items()]


def _grouped(
    demands: Sequence[Demand], known: Sequence[Allocation], site: Site, now: float
) -> dict[str, "_Group"]:
    by_name = defaultdict(list)
    for demand in demands:
        by_name[site.group_of(demand.job)].append(demand)
    return {
        name: _Group(name, own, [one for one in known if one.scheduler == name], site, now)
        for name, own in by_name.items()
    }


def _given_up(name: str, faults: list[Allocation]) -> str:
    count = f"{len(faults)} allocations" if len(faults) > 1 else "allocation"
    return (
        f"the last {count} of {quoted(name)} ended before any work was done, so no more are "
        f"asked for. {(faults[-1].note or '').rstrip('.')}"
    )


class _Group:
    """The jobs that one scheduler serves, with that scheduler's allocations."""

    def __init__(
        self, name: str, demands: list[Demand], known: list[Allocation], site: Site, now: float
    ) -> None:
        self.name = name
        self.live = [one for one in known if one.state != "ended"]
        self._demands = demands
        self._known = known
        self._site = site
        self._now = now

    def needs_more(self, max_queued: int) -> bool:
        """Return whether the group should have another allocation."""
        claimed_at = max(one.claimed_at for one in self._demands)
        # One that has started counts as queued until a job does, in case it is of no use.
        queued = [
            one
            for one in self.live
            if one.state != "active" or not (one.has_worked or claimed_at >= one.created_at)
        ]
        if len(queued) >= max_queued:
            return False
        pairs = [(demand, self._capacity(demand)) for demand in self._demands]
        if not all(capacity for _, capacity in pairs):
            return True
        load = sum((one.ready + one.running) / capacity for one, capacity in pairs)
        wait = sum(one.ready * one.seconds / capacity for one, capacity in pairs)
        if load <= 1 or wait < _SHORT_WAIT:
            return False
        return wait >= _LONG_WAIT or (
            load >= 2
            and all(2 * capacity <= self._jobs_per_node(one.job) for one, capacity in pairs)
        )

    def faults(self) -> list[Allocation]:
        """Return the allocations that have done no work since the group last got somewhere."""
        worked = [one for one in self._known if one.has_worked]
        newest = max((one.id for one in worked), default=0)
        ended_at = max((one.ended_at or 0 for one in worked), default=0)
        claimed_at = max(one.claimed_at for one in self._demands)
        return [
            one
            for one in self._known
            if one.fault
            and one.id > newest
            and (one.ended_at or 0) > ended_at
            and not (one.fault is Fault.IDLE and claimed_at >= one.created_at)
        ]

    def request(self) -> Request:
        """Return the group's next allocation. Raises InvalidInput if its jobs fit nowhere."""
        site = self._site
        lacking = [one for one in self._demands if not self._capacity(one)] or self._demands
        # Jobs that need several nodes get an allocation of their own, with a single runner.
        lacking = [one for one in lacking if one.job.num_nodes > 1] or lacking
        own, action = site.own.get(self.name), site.action_for(self.name)
        refused = [one.spec for one in self.faults() if one.fault is Fault.REFUSED]
        # A longer walltime may be what Slurm refused.
        cut_after = 0 if refused else max(one.cut_after for one in lacking)
        if own and not any(site.misfit(one.job, own) for one in lacking):
            return Request(self._lengthened(own, cut_after), action)
        origin = own or site.origin
        need = planning.largest([one.job for one in lacking])
        avoided = {one.partition for one in refused}
        partition = planning.choose_partition(need, site, origin, _GROWTH * cut_after, avoided)
        ready = sum(one.ready for one in lacking)
        at_once = min(planning.fitting(need, partition), ready)
        runtime = need.runtime or planning.USUAL_RUNTIME
        each = 2 * max(one.seconds for one in lacking) or runtime
        rounds = math.ceil((ready + sum(one.blocked for one in lacking)) / at_once)
        seconds = min(
            runtime + (rounds - 1) * each, max(_USUAL_WALLTIME, _GROWTH * max(runtime, each))
        )
        seconds = max(seconds, each, _GROWTH * cut_after) if not need.runtime else seconds
        sized = planning.sized(self.name, origin, site, need, partition, at_once, seconds)
        return Request(self._lengthened(sized, cut_after), action)

    def _lengthened(self, scheduler: Scheduler, cut_after: float) -> Scheduler:
        """Give a scheduler more time, if a job was lost after it had used much of its walltime."""
        given = self._site.options(scheduler)
        if 2 * cut_after < (now := options.walltime(given)):
            return scheduler
        kinds = profiles.kinds_of(self._site.profile, given.get("partition"))
        most = max((one.max_walltime_secs for one in kinds), default=math.inf)
        return planning.overridden(
            scheduler, walltime=profiles.walltime_of(max(now, min(_GROWTH * cut_after, most)))
        )

    def _capacity(self, demand: Demand) -> float:
        """Return how many such jobs the live allocations can run at once."""
        return sum(
            room.at_once(demand.job)
            for one in self.live
            if self._has_time(one, demand.job)
            for room in one.rooms or self._expected_rooms(one)
        )

    def _has_time(self, one: Allocation, job: Work) -> bool:
        walltime = options.walltime(self._site.options(one.spec))
        elapsed = self._now - (one.started_at or self._now)
        return (job.runtime or 0) <= planning.longest_job(walltime, elapsed)

    def _expected_rooms(self, one: Allocation) -> Sequence[Room]:
        room = options.room(self._site.options(one.spec), self._site.profile)
        if math.isinf(room.cpus):  # Only an allocation that has started shows how large it is.
            like = structs.replace(one.spec, walltime="")
            for other in reversed(self._known):
                if other.rooms and structs.replace(other.spec, walltime="") == like:
                    return other.rooms
        return [room._replace(slots=one.action.max_parallel_jobs)] * room.nodes

    def _jobs_per_node(self, job: Work) -> int:
        """Return how many such jobs a planned allocation could hold, or 0 if none is planned."""
        if self.name in self._site.own:
            return 0
        kinds = profiles.kinds_of(self._site.profile, self.live[-1].spec.partition)
        return max((planning.fitting(job, one) for one in kinds), default=0)
