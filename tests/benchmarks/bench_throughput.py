"""How much of the bare rate of starting commands is left once they are made durable."""

from tests.benchmarks.contenders import orch, race, xargs
from tests.benchmarks.timing import judge, median_ratio

JOBS = 5_000


def run():
    seconds = race([xargs, orch], JOBS, "true")
    return judge("share of the rate of xargs", median_ratio(*seconds.values()), least=0.75)
