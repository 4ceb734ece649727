"""Times two ways of doing the same work, turn about, so that both meet the same machine."""

import statistics
import tempfile
import time
from pathlib import Path

from tests.support.orch import Orch

ROUNDS = 5


def in_turns(*ways):
    """Each way takes an Orch in an empty folder, prepares, and returns what is to be timed."""
    seconds = {way: [] for way in ways}
    # Nothing is deleted until the end: a file system is slow just after a mass deletion.
    with tempfile.TemporaryDirectory() as scratch:
        for _ in range(ROUNDS):
            for way in ways:
                work = way(Orch(Path(tempfile.mkdtemp(dir=scratch))))
                began = time.perf_counter()
                work()
                seconds[way].append(time.perf_counter() - began)
    for way, taken in seconds.items():
        print(f"  {way.__name__:8}", *(f"{one:6.2f} s" for one in taken))
    return list(seconds.values())


def median_ratio(tops, bottoms):
    return statistics.median(top / bottom for top, bottom in zip(tops, bottoms, strict=True))
