"""What the command costs before it does any work."""

import subprocess
import sys

from tests.benchmarks.timing import in_turns, judge, median_ratio

ROUNDS = 11


def importing(orch, names):
    return lambda: subprocess.run(
        [sys.executable, "-c", f"import {names}"], env=orch.env, check=True
    )


def import_trio(orch):
    return importing(orch, "trio")


def orch_help(orch):
    return lambda: orch("--help")


def import_all(orch):
    return importing(orch, "trio, msgspec, click, aiosqlite, anyio, yaml")


def one_job(orch):
    (orch.folder / "one.yaml").write_text("name: one\njobs: [{name: a, command: 'true'}]")
    return lambda: orch("run", "one.yaml")


def run():
    print("`orch --help`, and a run of one job in a new home folder")
    helping = median_ratio(*in_turns(orch_help, import_trio, rounds=ROUNDS))
    running = median_ratio(*in_turns(one_job, import_all, rounds=ROUNDS))
    is_quick = judge("--help, against importing trio", helping, most=1)
    return judge("one job, against importing six libraries", running, most=1.4) and is_quick
