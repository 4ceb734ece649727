"""Jobs that leave the processor idle, so that only the gaps between them count."""

from tests.benchmarks.contenders import doit, hyperqueue, orch, parallel, race, xargs
from tests.benchmarks.timing import judge, median_ratio

JOBS = 200


def run():
    peers = [doit, hyperqueue, parallel]
    seconds = race([xargs, orch, *peers], JOBS, "sleep 0.06")
    for one in peers:
        share = median_ratio(seconds[xargs], seconds[one])
        print(f"  {one.__name__}'s share of the rate of xargs: {share:.2f}")
    share = median_ratio(seconds[xargs], seconds[orch])
    return judge("orch's share of the rate of xargs", share, least=0.9)
