"""How much of the bare rate of starting commands is left once they are made durable."""

import subprocess

from tests.benchmarks.timing import in_turns, median_ratio

JOBS = 5_000
TARGET = 0.65


def xargs(orch):
    command = f"seq {JOBS} | xargs -P2 -I@ bash -c 'exec >@.o 2>@.e; true'"
    return lambda: subprocess.run(command, shell=True, cwd=orch.folder, env=orch.env, check=True)


def orch(orch):
    file = orch.write([{"name": "job_{i}", "command": "true", "parameters": {"i": f"1:{JOBS}"}}])

    def work():
        assert orch.json("run", file, "-j", "2")["counts"] == {"completed": JOBS}

    return work


def run():
    print(f"{JOBS:,} `true` jobs, two at a time, two log files each")
    share = median_ratio(*in_turns(xargs, orch))
    print(f"  orch reaches {share:.2f} of the rate of xargs (target: at least {TARGET})")
    return share >= TARGET
