"""How much of its first run a cached workflow takes to run again."""

from tests.benchmarks.timing import in_turns, judge, median_ratio, running
from tests.support.specs import sweep

JOBS = 5_000


def run():
    def first(orch):
        (orch.folder / "source").write_text("text")
        copies = sweep("job", JOBS, "cp ${files.input.source} ${files.output.copy_{i}}")
        each = {"name": "copy_{i}", "path": "copy_{i}", "parameters": copies["parameters"]}
        files = [{"name": "source", "path": "source"}, each]
        return running(orch, [copies], JOBS, "-j", 2, files=files, cache=True)

    def again(orch):
        (work := first(orch))()
        return work

    print(f"{JOBS:,} cached jobs that each copy a file, again against the first time")
    return judge("time", median_ratio(*in_turns(again, first)), most=1 / 3)
