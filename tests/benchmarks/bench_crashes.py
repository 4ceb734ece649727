"""The long form of the crash test."""

import tempfile
from contextlib import closing
from pathlib import Path

from tests.support.crashing import crash_a_growing_graph, crash_and_check
from tests.support.orch import Orch

JOBS = 2_000
KILLS = 100


def run():
    print(f"{JOBS:,} jobs with dependencies and retries, under kill -9")
    counts = []
    for with_workers in (False, True):
        with tempfile.TemporaryDirectory() as root, closing(Orch(Path(root))) as orch:
            counts.append(crash_and_check(orch, JOBS, KILLS, with_workers))
            ((lost,),) = orch.sql("SELECT count(*) FROM attempts WHERE cause = 'lost'")
        print(
            f"  {counts[-1]} kills of supervisor and server, {lost} attempts lost: all checks hold"
        )
    with tempfile.TemporaryDirectory() as root, closing(Orch(Path(root))) as orch:
        counts.append(crash_a_growing_graph(orch, stages=20, width=40, kills=KILLS))
    print(f"  {counts[-1]} kills under fan-outs, spawns and approvals: all checks hold")
    return min(counts) >= KILLS
