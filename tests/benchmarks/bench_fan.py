"""What a million dependencies cost, from reading the file to the last job."""

from tests.benchmarks.timing import in_turns, judge, median_ratio, running
from tests.support.specs import sweep

WIDTH = 1_000


def stages(orch, **link):
    return running(orch, [sweep("a", WIDTH), sweep("b", WIDTH, **link)], 2 * WIDTH, "-j", 2)


def unlinked(orch):
    return stages(orch)


def by_regex(orch):
    return stages(orch, depends_on_regexes=["^a_"])


def written_out(orch):
    names = [f"a_{i}" for i in range(1, WIDTH + 1)]
    later = [{"name": f"b_{i}", "command": "true", "depends_on": names} for i in range(WIDTH)]
    return running(orch, [sweep("a", WIDTH), *later], 2 * WIDTH, "-j", 2)


def run():
    print(f"{WIDTH:,} jobs that each depend on {WIDTH:,} others, against no dependencies")
    plain, *linked = in_turns(unlinked, by_regex, written_out)
    verdicts = [
        judge(f"times as long, {how}", median_ratio(seconds, plain), most=5)
        for how, seconds in zip(("by a regex", "with each name written out"), linked, strict=True)
    ]
    return all(verdicts)
