"""Whether a job costs the same in a large workflow as in a small one."""

import time

from orchestrator.worker import processes
from tests.benchmarks.timing import in_turns, judge, median_ratio, running
from tests.support.specs import sweep

SMALL, LARGE = 10_000, 100_000


def run():
    peaks = []

    def note_memory(process):
        while processes.identify(process.pid):
            family = [process.pid, *processes.descendants(process.pid)]
            peaks.append(sum(map(processes.peak_memory, family)))
            time.sleep(0.1)

    def small(orch):
        return running(orch, [sweep("job", SMALL)], SMALL, "-j", 2, watch=note_memory)

    def large(orch):
        return running(orch, [sweep("job", LARGE)], LARGE, "-j", 2, watch=note_memory)

    print(f"{LARGE:,} `true` jobs against {SMALL:,}")
    growth = median_ratio(*in_turns(large, small, rounds=3)) * SMALL / LARGE
    is_flat = judge("time for each job", growth, most=1.2)
    return judge("peak MB, workers included", max(peaks) / 1e6, most=300) and is_flat
