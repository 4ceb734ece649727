"""The same crash test for orch and four other tools, each with its most durable settings here."""

import json
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from tests.benchmarks.other_tools import BIN, CONDA_BIN, PYTHON, configure_pueue, require_peers
from tests.support.crash_trial import SLOTS, OrchRun, OrchRunAndWorkers, Tool, take_trial
from tests.support.orch import Orch, wait_for

JOBS = 500
KILLS = 20
SEEDS = (1, 2, 3)


class Pueue(Tool):
    """After a crash it marks running tasks as killed and pauses, for the user to decide."""

    def submit(self):
        configure_pueue(self.place)
        self._start()
        self._client("pause")
        self._client("parallel", str(SLOTS))
        for n in range(1, self.jobs + 1):
            self._client("add", "--label", str(n), "--", f"bash job.sh {n}")
        self._client("start")

    def restart(self):
        self._start()
        self._client("restart", "--all-failed", "--in-place")
        self._client("start")

    def succeeded(self):
        tasks = json.loads(self._client("status", "--json").stdout)["tasks"].values()
        done = [task for task in tasks if task["status"].get("Done", {}).get("result") == "Success"]
        return {int(task["label"]) for task in done}

    def _start(self):
        self.spawn(CONDA_BIN / "pueued")
        wait_for(lambda: self._client("group", check=False).returncode == 0)

    def _client(self, *arguments, check=True):
        return self.call(CONDA_BIN / "pueue", *arguments, check=check)


class PythonTool(Tool):
    """Its `program` has the functions `submit`, `serve` and `succeeded`."""

    def submit(self):
        header = f"import subprocess, time\nJOBS, SLOTS = range(1, {self.jobs + 1}), {SLOTS}\n"
        self.write("common.py", header + RUN_JOB)
        self.write("work.py", self.program)
        self.spawn(PYTHON, "-c", "import work; work.submit(); work.serve()")

    def restart(self):
        self.spawn(PYTHON, "-c", "import work; work.serve()")

    def succeeded(self):
        printed = self.call(PYTHON, "-c", "import work; print(*work.succeeded())").stdout
        return set(map(int, printed.split()))


RUN_JOB = """
def run_job(n):
    subprocess.run(["bash", "job.sh", str(n)], check=True)
    return n
"""


class Huey(PythonTool):
    program = f"""
        import os
        from common import *
        from huey import SqliteHuey

        huey = SqliteHuey(filename="huey.db", fsync=True)
        task = huey.task(retries=100)(run_job)

        def submit():
            for n in JOBS:
                task(n)

        def serve():
            os.execl("{BIN}/huey_consumer", "huey_consumer", "work.huey", "-w", str(SLOTS))

        def succeeded():
            return [huey.result(key) for key in huey.all_results()]
    """


class Dbos(PythonTool):
    program = """
        from common import *
        from dbos import DBOS, DBOSClient

        URL = "sqlite:///dbos.db"
        DBOS(config={"name": "trial", "system_database_url": URL})
        step = DBOS.step()(run_job)

        @DBOS.workflow(max_recovery_attempts=100)
        def job(n):
            return step(n)

        @DBOS.workflow(max_recovery_attempts=100)
        def enqueue_all():
            for n in JOBS:
                DBOS.enqueue_workflow("jobs", job, n)

        def submit():
            DBOS.launch()
            DBOS.register_queue("jobs", worker_concurrency=SLOTS, polling_interval_sec=0.1)
            DBOS.start_workflow(enqueue_all)

        def serve():
            DBOS.launch()
            time.sleep(3600)

        def succeeded():
            found = DBOSClient(system_database_url=URL).list_workflows(status="SUCCESS", name="job")
            return [one.output for one in found]
    """


class HyperQueue(PythonTool):
    """Its Python package cannot turn the journal on, so a new server knows of no earlier job."""

    program = """
        from common import *
        from hyperqueue import Job
        from hyperqueue.cluster import LocalCluster, WorkerConfig

        work = Job(max_fails=None)

        def submit():
            for n in JOBS:
                work.program(["bash", "job.sh", str(n)], crash_limit=100)

        def serve():
            cluster = LocalCluster(".", WorkerConfig(cores=SLOTS))
            if work.tasks:
                cluster.client().submit(work)
            time.sleep(3600)
    """

    def succeeded(self):
        return set()


def trial(tool, seed):
    with tempfile.TemporaryDirectory() as root, closing(Orch(Path(root))) as place:
        return take_trial(tool(place, JOBS), KILLS, seed)


def run():
    require_peers()
    print(f"{JOBS} jobs, {SLOTS} at a time, under {KILLS} `kill -9`, for the seeds {SEEDS}")
    results = {}
    for tool in OrchRun, OrchRunAndWorkers, Pueue, Huey, Dbos, HyperQueue:
        with ThreadPoolExecutor() as pool:  # The jobs only sleep, so the seeds can run together.
            results[tool] = list(pool.map(trial, [tool] * len(SEEDS), SEEDS))
        counts = {what: [one[what] for one in results[tool]] for what in results[tool][0]}
        print(
            f"  {tool.__name__}:", *(f"{what} {each}" for what, each in counts.items()), flush=True
        )
    safe = {"kills": KILLS, "lost": 0, "reported done": JOBS, "falsely reported": 0}
    unharmed = safe | {"repeated": 0, "unwatched": 0}
    return all(one == unharmed for one in results[OrchRun]) and all(
        one.items() >= safe.items() for one in results[OrchRunAndWorkers]
    )
