"""Each job waits for the one before, so every delay between two of them counts."""

from tests.benchmarks.timing import in_turns, judge, median_ratio, running, shell
from tests.support.specs import chain

JOBS = 1_000


def loop(orch):
    return shell(orch, f"for i in $(seq {JOBS}); do bash -c true; done")


def orch(orch):
    return running(orch, chain(f"j{i}" for i in range(JOBS)), JOBS)


def run():
    print(f"A chain of {JOBS:,} jobs")
    return judge("share of the rate of a loop", median_ratio(*in_turns(loop, orch)), least=0.25)
