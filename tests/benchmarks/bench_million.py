"""The scale benchmark at the largest size that a workflow may have. It takes about half an hour."""

from tests.benchmarks.bench_scale import compare


def run():
    return compare(1_000_000, rounds=1, most_megabytes=500)
