"""Many jobs at once, under the usual limit on open files."""

import re
import resource
import statistics
import tempfile
from contextlib import closing
from pathlib import Path

from orchestrator.worker import processes
from tests.benchmarks.timing import judge
from tests.support.orch import Orch, wait_for
from tests.support.specs import sweep

JOBS = 500


def usual_limit():
    resource.setrlimit(
        resource.RLIMIT_NOFILE, (1024, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    )


def proportional_size(pid):
    return int(re.search(r"\nPss: +(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text())[1]) << 10


def measure():
    with tempfile.TemporaryDirectory() as root, closing(Orch(Path(root))) as orch:
        file = orch.write([sweep("job", JOBS, "echo $PPID >> workers; exec sleep 600")])
        orch.start("run", file, "-j", JOBS, preexec_fn=usual_limit)
        wait_for(lambda: len(orch.words("workers")) == JOBS)
        workers = set(map(int, orch.words("workers")))
        assert len(workers) == JOBS and all(map(processes.descendants, workers))
        return statistics.mean(map(proportional_size, workers))


def run():
    print(f"{JOBS} sleeping jobs at once, with a soft limit of 1,024 open files")
    size = statistics.median(measure() for _ in range(3))
    return judge("MB (PSS) for each worker", size / 1e6, most=8)
