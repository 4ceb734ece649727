"""Whether a job costs the same in a large workflow as in a small one."""

import time

from orchestrator.worker import processes
from tests.benchmarks.timing import in_turns, judge, median_ratio, running
from tests.support.specs import sweep

SMALL, LARGE = 10_000, 100_000


def run():
    return compare(LARGE, rounds=3, most_megabytes=300)


def _peak_memory(pid):
    """Until a child calls exec, it shares its parent's memory, which must not count twice."""
    own = processes.command_line(pid)
    others = [one for one in processes.descendants(pid) if processes.command_line(one) != own]
    return sum(map(processes.peak_memory, [pid, *others]))


def compare(size, rounds, most_megabytes):
    peaks = []

    def note_memory(process):
        while processes.identify(process.pid):
            peaks.append(_peak_memory(process.pid))
            time.sleep(0.25)

    def small(orch):
        return running(orch, [sweep("job", SMALL)], SMALL, "-j", 2, watch=note_memory)

    def large(orch):
        return running(orch, [sweep("job", size)], size, "-j", 2, watch=note_memory)

    print(f"{size:,} `true` jobs against {SMALL:,}")
    growth = median_ratio(*in_turns(small, large, rounds=rounds)[::-1], scale=SMALL / size)
    is_flat = judge("time for each job", growth, most=1.2)
    return judge("peak MB, workers included", max(peaks) / 1e6, most=most_megabytes) and is_flat
