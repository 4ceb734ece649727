"""Whether a fan-out at run time costs more than the same sweep in the file."""

from tests.benchmarks.timing import in_turns, judge, median_ratio, running
from tests.support.specs import job, sweep

ITEMS = 100_000


def run():
    def fan_out(orch):
        find = job("find", f"seq {ITEMS}", result="lines")
        each = job("job", "true {item}", for_each="${results.find}")
        return running(orch, [find, each], ITEMS + 2, "-j", 2)

    def fixed(orch):
        return running(orch, [sweep("job", ITEMS, "true {i}")], ITEMS, "-j", 2)

    print(f"for_each over {ITEMS:,} items against a fixed sweep")
    return judge("time", median_ratio(*in_turns(fan_out, fixed, rounds=1)), most=1.2)
