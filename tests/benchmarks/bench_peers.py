"""The work of the throughput benchmark, done by other tools. Each keeps its own record of it."""

import shutil
import sys
from pathlib import Path
from textwrap import dedent

from tests.benchmarks.bench_throughput import JOBS, LOGGED, orch
from tests.benchmarks.timing import in_turns, judge, median_ratio, shell

BIN = Path(__file__).parents[2] / ".peers" / "bin"


def checked(place, command, files):
    for name, text in files.items():
        (place.folder / name).write_text(dedent(text))
    return shell(place, f"{command} > progress 2>&1 && [ -e 1.e ] && [ -e {JOBS}.e ]")


def doit(place):
    text = f"""
        def task_job():
            for i in range(1, {JOBS} + 1):
                command = ["bash", "-c", {LOGGED!r}.replace("@", str(i))]
                yield {{"name": str(i), "actions": [command], "verbosity": 2}}
    """
    return checked(place, f"{BIN}/doit -n 2", {"dodo.py": text})


def luigi(place):
    text = f"""
        import subprocess, luigi

        class Job(luigi.Task):
            i = luigi.IntParameter()

            def output(self):
                return luigi.LocalTarget(f"{{self.i}}.o")

            def run(self):
                subprocess.run(["bash", "-c", {LOGGED!r}.replace("@", str(self.i))], check=True)

        jobs = [Job(i) for i in range(1, {JOBS} + 1)]
        assert luigi.build(jobs, workers=2, local_scheduler=True, log_level="WARNING")
    """
    return checked(place, f"{BIN}/python tasks.py", {"tasks.py": text})


def snakemake(place):
    text = f"""
        rule all:
            input: expand("{{i}}.o", i=range(1, {JOBS} + 1))

        rule job:
            output: "{{i}}.o"
            shell: {LOGGED.replace("@", "{wildcards.i}")!r}
    """
    command = f"{BIN}/snakemake --cores 2 --scheduler greedy --max-jobs-per-timespan 100000/1s"
    return checked(place, command, {"Snakefile": text})


def parallel(place):
    command = f"seq {JOBS} | PARALLEL_SHELL=bash parallel -j2 -u --joblog log -I@ '{LOGGED}'"
    return checked(place, command, {})


def run():
    if not (BIN.exists() and shutil.which("parallel")):
        sys.exit("The peers are missing. Run `make .peers/installed`, and install GNU parallel.")
    print(f"{JOBS:,} `true` jobs, two at a time, two log files each")
    peers = doit, parallel, luigi, snakemake
    ours, *theirs = in_turns(orch, *peers, rounds=3)
    verdicts = [
        judge(f"times as fast as {peer.__name__}", median_ratio(seconds, ours), least=1)
        for peer, seconds in zip(peers, theirs, strict=True)
    ]
    return all(verdicts)
