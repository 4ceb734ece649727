"""Times several ways of doing the same work, turn about, so that all meet the same machine."""

import json
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from tests.support.orch import Orch


def in_turns(*ways, rounds=5):
    """Each way takes an Orch in an empty folder, prepares, and returns what is to be timed.

    If that has a `finish`, it is called afterwards, to check the work and clear up.
    """
    seconds = {way: [] for way in ways}
    # Nothing is deleted until the end: a file system is slow just after a mass deletion.
    with tempfile.TemporaryDirectory() as scratch:
        for number in range(rounds):
            for way in reversed(ways) if number % 2 else ways:  # So that none is always first.
                work = way(Orch(Path(tempfile.mkdtemp(dir=scratch))))
                began = time.perf_counter()
                work()
                seconds[way].append(time.perf_counter() - began)
                getattr(work, "finish", lambda: None)()
    for way, taken in seconds.items():
        print(f"  {way.__name__:12}", *(f"{one:7.3f} s" for one in taken))
    return list(seconds.values())


def median_ratio(tops, bottoms, scale=1):
    ratios = [scale * top / bottom for top, bottom in zip(tops, bottoms, strict=True)]
    print(f"  ratios over the rounds: {min(ratios):.3g} to {max(ratios):.3g}")
    return statistics.median(ratios)


def shell(orch, command):
    options = {"cwd": orch.folder, "env": orch.env, "capture_output": True, "check": True}
    return lambda: subprocess.run(["bash", "-c", command], **options)


def running(orch, jobs, total, *options, watch=None, **keys):
    """Progress goes to a file, so that this process does not compete by reading it."""
    file = orch.write(jobs, **keys)

    def work():
        with (orch.folder / "progress").open("w") as progress:
            process = orch.start("run", file, *options, "--json", stderr=progress)
            if watch:
                watch(process)
            assert json.loads(process.communicate()[0])["counts"] == {"completed": total}

    return work


def judge(what, figure, *, least=None, most=None):
    target = f"at most {most:.3g}" if least is None else f"at least {least}"
    print(f"  {what}: {figure:.2f} (target: {target})")
    return figure <= most if least is None else figure >= least
