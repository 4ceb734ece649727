"""The throughput of this checkout against that of the last release, in the same run."""

import compileall
import tempfile
from pathlib import Path

from tests.benchmarks.bench_throughput import JOBS
from tests.benchmarks.contenders import orch as run_jobs
from tests.benchmarks.timing import in_turns, judge, median_ratio
from tests.support.installation import LAST_RELEASE, Installation

ROUNDS = 15  # The target is closer to 1 than one round is to the next.


def run():
    print(f"{JOBS:,} `true` jobs, two at a time, against the release {LAST_RELEASE}")
    with tempfile.TemporaryDirectory() as folder:
        old, new = Installation(Path(folder, "old")), Installation(Path(folder, "new"))
        old.install_commit(LAST_RELEASE)
        new.install_this_checkout()
        compileall.compile_dir(folder, quiet=2)

        def release(orch):
            orch.program = old.program
            return run_jobs(orch, JOBS, "true")

        def checkout(orch):
            orch.program = new.program
            return run_jobs(orch, JOBS, "true")

        share = median_ratio(*in_turns(release, checkout, rounds=ROUNDS))
    return judge("share of the release's rate", share, least=0.97)
