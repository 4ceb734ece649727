"""How much of the CPU time that Slurm allocates does work, for 400 jobs of 1 s. It needs root."""

import os
import tempfile
from contextlib import closing
from datetime import datetime
from pathlib import Path

from tests.benchmarks.timing import judge
from tests.support.cluster import open_cluster
from tests.support.orch import Orch, wait_for
from tests.support.specs import sweep

JOBS = 400


def cpu_seconds(allocation):
    began, ended = (datetime.fromisoformat(allocation[key]) for key in ("StartTime", "EndTime"))
    return int(allocation["ProcCnt"]) * (ended - began).total_seconds()


def run():
    print(f"{JOBS} jobs of 1 s on a four-node Slurm cluster")
    if os.geteuid():
        print("  Skipped: it needs root.")
        return True
    with (
        tempfile.TemporaryDirectory() as root,
        open_cluster() as cluster,
        closing(Orch(Path(root))) as orch,
    ):
        cluster.log_in(orch)
        orch("slurm", "submit", orch.write([sweep("a", JOBS, "sleep 1")]))
        waiting = orch.start("wait", 1, "--json", stderr=(orch.folder / "progress").open("w"))
        assert waiting.wait(600) == 0
        wait_for(lambda: not cluster.jobs())
        allocations = cluster.ended()
    for one in allocations:
        print(f"  {one['ProcCnt']} CPUs, {cpu_seconds(one):.0f} CPU seconds, {one['JobState']}")
    share = JOBS / sum(map(cpu_seconds, allocations))
    is_busy = judge("share of the allocated CPU time that does work", share, least=0.85)
    return judge("allocations", len(allocations), most=4) and is_busy
