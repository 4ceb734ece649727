"""A workflow that is submitted once finishes, whatever happens to the cluster and the server."""

from collections import Counter

import pytest

from tests.support.orch import wait_for
from tests.support.specs import job

pytestmark = [pytest.mark.real, pytest.mark.xdist_group("slurm")]

SIZES = [
    {"name": "cpu", "num_cpus": 1, "memory": "100m", "runtime": "PT1M"},
    {"name": "gpu", "num_cpus": 1, "num_gpus": 1, "memory": "100m", "runtime": "PT1M"},
]
# It exits with 0 when it is interrupted, as a job that saves a checkpoint does. Jobs wait while
# the file `hold` exists, so that each fault meets running jobs and never one that is just ending.
WORK = """trap 'exit 0' TERM
if [ -e hold ]; then echo $(hostname) >> held; while [ -e hold ]; do sleep 0.2 & wait; done; fi
sleep 0.3 & wait
echo $ORCH_JOB_NAME >> finished"""


def stage(name, count, size, after=None, check=""):
    more = {"depends_on_regexes": [f"{after}.*"]} if after else {}
    return [
        job(f"{name}{n}", check + WORK, resource_requirements=size, **more) for n in range(count)
    ]


def test_200_jobs_finish_through_preemptions_a_power_cut_and_a_killed_server(cluster, orch):
    orch.settings("")
    jobs = [
        *stage("prepare", 120, "cpu"),
        *stage("train", 20, "gpu", "prepare", '[ -n "$CUDA_VISIBLE_DEVICES" ] || exit 9\n'),
        *stage("score", 60, "cpu", "train"),
    ]

    def running():
        return orch.sql("SELECT count(*) FROM attempts WHERE ended_at IS NULL")[0][0]

    def hold_after(finished):
        """Wait until so many jobs have finished, and then until all that run are held."""
        (orch.folder / "hold").unlink(missing_ok=True)
        wait_for(lambda: len(orch.words("finished")) >= finished, 180)
        (orch.folder / "held").write_text("")
        orch.touch("hold")
        wait_for(lambda: 0 < running() <= len(orch.words("held")), 180)

    def lost():
        return orch.sql("SELECT count(*) FROM attempts WHERE cause = 'lost'")[0][0]

    def lose_jobs_to(fault):
        before = lost()
        fault()
        wait_for(lambda: lost() > before, 180)

    orch("slurm", "submit", orch.write(jobs, resource_requirements=SIZES))
    waiting = orch.start("wait", 1, stdout=(orch.folder / "progress").open("w"))
    for finished in (10, 50):
        hold_after(finished)
        lose_jobs_to(cluster.preempt)
        wait_for(lambda: not cluster("squeue", "--noheader", "--partition=urgent"))
    hold_after(122)
    cluster.kill_daemons(orch, "server")
    hold_after(145)
    lose_jobs_to(lambda: cluster.cut_power(orch.words("held")[0]))
    (orch.folder / "hold").unlink()
    wait_for(lambda: waiting.poll() is not None, 180)
    orch.finish(waiting)

    assert orch.json("status", 1)["counts"] == {"completed": 200}
    assert Counter(orch.words("finished")) == {one["name"]: 1 for one in jobs}
