"""Folds a workflow's graph into few enough stages to draw. It does no I/O."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Mapping

from orchestrator.store.queries.charts import Node
from protocol import lazy
from protocol.charts import Member, Stage
from protocol.status import DEAD, FAILURES, JobStatus, Reason

MOST_STAGES = 80
_FEWEST_ALIKE = 6  # Outside a sweep, it takes this many similarly named jobs to fold them.
_MEMBERS_SHOWN = 60
_NUMBER = lazy.regex(r"\d+")
_URGENCY: dict[int, int] = {JobStatus.RUNNING: 1} | dict.fromkeys(FAILURES, 0)

Groups = list[tuple[str, list[Node]]]


def fold(jobs: list[Node], barriers: Mapping[int, list[int]]) -> list[Stage]:
    """Group similar jobs into stages, and merge whole layers if there are still too many."""
    groups = _alike(jobs)
    if len(groups) > MOST_STAGES:
        groups = _by_layer(groups, _layers(_edges(groups, barriers)))
    edges = _edges(groups, barriers)
    return [
        _stage(name, members, layer, sorted(before))
        for (name, members), layer, before in zip(groups, _layers(edges), edges, strict=True)
    ]


def _alike(jobs: list[Node]) -> Groups:
    """Group jobs that come from the same sweep, or whose names differ only in their numbers."""
    patterns = [job.sweep or _NUMBER.sub("#", job.name) for job in jobs]
    sizes, groups = Counter(patterns), defaultdict(list)
    for job, pattern in zip(jobs, patterns, strict=True):
        is_folded = sizes[pattern] >= (2 if job.sweep else _FEWEST_ALIKE)
        groups[pattern if is_folded else job.name].append(job)
    return list(groups.items())


def _by_layer(groups: Groups, layers: list[int]) -> Groups:
    """Merge each layer into one group. In a very long chain, merge several layers into one."""
    step = max(layers) // MOST_STAGES + 1
    bands: dict[int, Groups] = defaultdict(list)
    for group, layer in zip(groups, layers, strict=True):
        bands[layer // step].append(group)
    return [
        (band[0][0] + " and others" * (len(band) > 1), [job for _, own in band for job in own])
        for _, band in sorted(bands.items())
    ]


def _edges(groups: Groups, barriers: Mapping[int, list[int]]) -> list[frozenset[int]]:
    """Return, for each group, the indexes of the groups that it depends on."""
    place = {job.id: number for number, (_, members) in enumerate(groups) for job in members}
    sources = {key: frozenset(place[one] for one in own) for key, own in barriers.items()}
    edges = []
    for number, (_, members) in enumerate(groups):
        first, *rest = (
            sources.get(key or 0, frozenset()) for key in {j.barrier_id for j in members}
        )
        before = first.union(*rest) if rest else first  # Reuse the set of a shared barrier.
        edges.append(before - {number} if number in before else before)
    return edges


def _layers(edges: list[frozenset[int]]) -> list[int]:
    """Return each group's layer: the length of the longest path that leads to it.

    Folding can create a cycle, which is cut where the search meets it.
    """
    layers: dict[int, int] = {}
    depth_after: dict[frozenset[int], int] = {frozenset(): 0}
    for root in range(len(edges)):
        path = [] if root in layers else [(root, iter(edges[root]))]
        while path:
            node, before = path[-1]
            layers.setdefault(node, -1)
            if edges[node] not in depth_after:
                if (
                    further := next((one for one in before if one not in layers), None)
                ) is not None:
                    path.append((further, iter(edges[further])))
                    continue
                depth_after[edges[node]] = 1 + max(layers[one] for one in edges[node])
            layers[path.pop()[0]] = depth_after[edges[node]]
    return [layers[node] for node in range(len(edges))]


def _stage(name: str, members: list[Node], layer: int, before: list[int]) -> Stage:
    originals = {job.copy_of for job in members}
    members = [job for job in members if job.id not in originals]  # These only wait for the rest.
    counts = Counter(job.status for job in members)
    reasons = Counter(job.reason for job in members)
    shown = heapq.nsmallest(_MEMBERS_SHOWN, members, key=lambda job: _URGENCY.get(job.status, 2))
    return Stage(
        name,
        len(members),
        {JobStatus(status).label: n for status, n in sorted(counts.items())},
        layer,
        before,
        [Member(job.id, job.name, JobStatus(job.status).label, job.reason) for job in shown],
        reasons[Reason.AWAITING_APPROVAL],
        sum(job.status in DEAD for job in members if job.allow_failure),
        reasons[Reason.SKIPPED],
        reasons[Reason.CACHED],
        all(job.copy_of for job in members),
    )
