"""How much of the bare rate of starting commands is left once they are made durable."""

from tests.benchmarks.timing import in_turns, judge, median_ratio, running, shell
from tests.support.specs import sweep

JOBS = 5_000
LOGGED = "exec >@.o 2>@.e; true"  # For bash, with @ as the job's number.


def xargs(orch):
    return shell(orch, f"seq {JOBS} | xargs -P2 -I@ bash -c '{LOGGED}'")


def orch(orch):
    return running(orch, [sweep("job", JOBS)], JOBS, "-j", 2)


def run():
    print(f"{JOBS:,} `true` jobs, two at a time, two log files each")
    return judge("share of the rate of xargs", median_ratio(*in_turns(xargs, orch)), least=0.75)
