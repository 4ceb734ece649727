"""The long form of the crash tests."""

import shutil
import tempfile
import traceback
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path

from tests.support.crashing import crash_a_growing_graph, crash_and_check, crash_mixed_work
from tests.support.orch import Orch

KILLS = 100  # In each home folder.
MIXED_HOMES = 10
WITH_WORKERS = (1, 4, 7)  # The seeds of the homes in which workers are killed too.
JOBS = 2_000


def mixed(seed, orch):
    kills, work = crash_mixed_work(orch, KILLS, seed in WITH_WORKERS, seed=seed)
    return Counter({f"{kind} kills": count for kind, count in kills.items()}) + work


def one_graph(crash, orch):
    kills = crash(orch, kills=KILLS)
    assert kills == KILLS, "the work ended before the kills did"
    return Counter(kills=kills)


def in_a_new_home(name, test):
    """Return the test's counts, or None if it failed, in which case its folder is kept."""
    root = Path(tempfile.mkdtemp())
    try:
        with closing(Orch(root)) as orch:
            counts = test(orch)
    except Exception:
        print(f"  {name}: FAILED in {root}\n{traceback.format_exc()}", flush=True)
        return None
    shutil.rmtree(root)
    print(f"  {name}: {in_words(counts)}: all checks hold", flush=True)
    return counts


def in_words(counts):
    return ", ".join(f"{count:,} {what}" for what, count in counts.items())


def two_at_a_time(tests):
    """Most of the time goes to starting daemons, which takes one core."""
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(in_a_new_home, tests, tests.values()))


def run():
    print("Commands, a persistent agent, Python tasks, fan-outs and a schedule, under kill -9")
    results = two_at_a_time({f"seed {n}": partial(mixed, n) for n in range(MIXED_HOMES)})
    print(f"  in the homes that passed: {in_words(sum(filter(None, results), Counter()))}")
    print("One large graph, under kill -9")
    static = partial(crash_and_check, size=JOBS)
    graphs = {
        f"{JOBS:,} jobs with dependencies and retries": partial(static, with_workers=False),
        "the same, with workers killed too": partial(static, with_workers=True),
        "fan-outs, spawns and approvals": partial(crash_a_growing_graph, stages=20, width=40),
    }
    results += two_at_a_time({name: partial(one_graph, one) for name, one in graphs.items()})
    return all(results)
