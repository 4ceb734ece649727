"""The work of the throughput benchmark, done by the quicker of the other tools."""

from tests.benchmarks.bench_throughput import JOBS
from tests.benchmarks.contenders import doit, hyperqueue, is_ahead, orch, parallel, race


def run():
    peers = [doit, hyperqueue, parallel]
    return is_ahead(race([orch, *peers], JOBS, "true"), peers)
