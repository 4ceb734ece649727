"""Each function has one tool run `count` copies of a command, two at a time, with two logs each.

Each returns a way for `in_turns`, and each tool keeps its own record of the work.
"""

from functools import partial, update_wrapper
from textwrap import dedent

from tests.benchmarks.other_tools import BIN, CONDA_BIN, PYTHON, configure_pueue, require_peers
from tests.benchmarks.timing import in_turns, judge, median_ratio, running, shell
from tests.support.specs import sweep


def race(tools, count, command):
    """Time the tools in turns, and return the seconds that each took in each round."""
    print(f"{count:,} `{command}` jobs, two at a time, two log files each")
    if set(tools) - {orch, xargs}:
        require_peers()
    ways = [update_wrapper(partial(tool, count=count, command=command), tool) for tool in tools]
    return dict(zip(tools, in_turns(*ways), strict=True))


def is_ahead(seconds, peers):
    verdicts = []
    for one in peers:
        lead = median_ratio(seconds[one], seconds[orch])
        verdicts.append(judge(f"times as fast as {one.__name__}", lead, least=1))
    return all(verdicts)


def _logged(command, number="@"):
    return f"exec >{number}.o 2>{number}.e; {command}"


def _checked(place, count, command, **files):
    for name, text in files.items():
        (place.folder / f"{name}.py").write_text(dedent(text))
    work = shell(place, f"{command} > progress 2>&1")

    def finish():
        place.close()
        assert len(list(place.folder.glob("*.e"))) == count

    work.finish = finish
    return work


def orch(place, count, command):
    return running(place, [sweep("job", count, command)], count, "-j", 2)


def xargs(place, count, command):
    return _checked(place, count, f"seq {count} | xargs -P2 -I@ bash -c '{_logged(command)}'")


def parallel(place, count, command):
    program = f"PARALLEL_SHELL=bash {CONDA_BIN}/perl {CONDA_BIN}/parallel -j2 -u --joblog log"
    return _checked(place, count, f"seq {count} | {program} -I@ '{_logged(command)}'")


def doit(place, count, command):
    text = f"""
        def task_job():
            for i in range(1, {count} + 1):
                command = ["bash", "-c", {_logged(command)!r}.replace("@", str(i))]
                yield {{"name": str(i), "actions": [command], "verbosity": 2}}
    """
    return _checked(place, count, f"{BIN}/doit -n 2", dodo=text)


def hyperqueue(place, count, command):
    text = f"""
        from hyperqueue import Job
        from hyperqueue.cluster import LocalCluster, WorkerConfig

        with LocalCluster(".", WorkerConfig(cores=2)) as cluster:
            client, job = cluster.client(), Job()
            for i in range({count}):
                job.program(["bash", "-c", {command!r}], stdout=f"{{i}}.o", stderr=f"{{i}}.e")
            assert client.wait_for_jobs([client.submit(job)])
    """
    return _checked(place, count, f"{PYTHON} tasks.py", tasks=text)


def luigi(place, count, command):
    text = f"""
        import subprocess, luigi

        class Job(luigi.Task):
            i = luigi.IntParameter()

            def output(self):
                return luigi.LocalTarget(f"{{self.i}}.o")

            def run(self):
                command = {_logged(command)!r}.replace("@", str(self.i))
                subprocess.run(["bash", "-c", command], check=True)

        jobs = [Job(i) for i in range(1, {count} + 1)]
        assert luigi.build(jobs, workers=2, local_scheduler=True, log_level="WARNING")
    """
    return _checked(place, count, f"{PYTHON} tasks.py", tasks=text)


def snakemake(place, count, command):
    text = f"""
        rule all:
            input: expand("{{i}}.o", i=range(1, {count} + 1))

        rule job:
            output: "{{i}}.o"
            shell: {_logged(command, "{wildcards.i}")!r}
    """
    options = "--cores 2 --scheduler greedy --max-jobs-per-timespan 100000/1s"
    return _checked(place, count, f"{BIN}/snakemake --snakefile rules.py {options}", rules=text)


def pueue(place, count, command):
    configure_pueue(place)
    script = f"""set -e; PATH={CONDA_BIN}:$PATH
        pueued & until pueue parallel 2; do sleep 0.01; done
        for i in $(seq {count}); do pueue add -- "{_logged(command, "$i")}"; done
        pueue wait --quiet; pueue shutdown"""
    return _checked(place, count, f"({script})")
