"""Brief jobs, done by the tools that would take many minutes over thousands of them."""

from tests.benchmarks.contenders import is_ahead, luigi, orch, pueue, race, snakemake

JOBS = 100


def run():
    peers = [luigi, snakemake, pueue]
    return is_ahead(race([orch, *peers], JOBS, "true"), peers)
