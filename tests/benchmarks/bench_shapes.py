"""Whether jobs that each ask for another amount of memory cost more than jobs that are alike."""

from tests.benchmarks.timing import in_turns, judge, median_ratio, running
from tests.support.specs import job, resources

JOBS = 3_000


def asking_for(orch, megabytes):
    names = [f"r{size}" for size in megabytes]
    shapes = {name: {"memory": f"{name[1:]}m"} for name in names}
    jobs = [job(f"j{n}", resource_requirements=name) for n, name in enumerate(names)]
    return running(orch, jobs, JOBS, **resources(**shapes))


def distinct(orch):
    return asking_for(orch, range(100, 100 + JOBS))


def alike(orch):
    return asking_for(orch, [100] * JOBS)


def run():
    print(f"{JOBS:,} `true` jobs with distinct memory requests, against as many with one")
    return judge("times as long", median_ratio(*in_turns(distinct, alike)), most=1.5)
