"""Routing, bad nodes and killed runners, on the cluster."""

import shlex
import subprocess
from collections import Counter

import pytest

from tests.support.cluster import ADDRESSES
from tests.support.orch import ORCH, gate, wait_for
from tests.support.specs import job, resources, sweep

pytestmark = [pytest.mark.real, pytest.mark.xdist_group("slurm")]

TWO_NODES = {"slurm_schedulers": [{"name": "s", "nodes": 2, "walltime": "10"}]}
NOTES_ITS_HOST = "echo $(uname -n) >> $ORCH_JOB_NAME.ran"


def hosts_of(orch, prefix):
    return Counter(h for path in orch.folder.glob(f"{prefix}*.ran") for h in orch.words(path.name))


def show_both_cases(orch, submit):
    """Run 100 jobs that fail everywhere, and then 100 that fail on c2, all with no retries."""
    submit(orch.write([sweep("bug", 100, f"{NOTES_ITS_HOST}; false")], **TWO_NODES))
    assert orch.json("wait", 1, code=1)["counts"] == {"failed": 100}
    assert hosts_of(orch, "bug").total() == 100
    assert not orch.sql("SELECT 1 FROM events WHERE reason = 'circuit_opened'")

    jobs = [sweep("a", 100, f"{NOTES_ITS_HOST}; [ $(uname -n) != c2 ] && sleep 0.2")]
    submit(orch.write([*jobs, job("after", depends_on_regexes=["^a_"])], **TWO_NODES))
    assert orch.json("wait", 2)["counts"] == {"completed": 101}
    assert hosts_of(orch, "a_")["c1"] == 100 and hosts_of(orch, "a_")["c2"] >= 3
    reasons = {one["host"]: one["set_aside"] for one in orch.json("runners", "--all")}
    assert reasons["c1"] is None and "jobs like them ran on c1" in reasons["c2"]
    spoiled = next(path.stem for path in orch.folder.glob("a_*.ran") if "c2" in path.read_text())
    assert "on c2 spent no retry" in orch("why", spoiled).stdout


def test_a_bad_node_is_set_aside_and_a_bug_blames_none(orch, cluster):
    show_both_cases(orch, lambda file: orch("slurm", "submit", file))
    orch("slurm", "submit", orch.write([job("last", "scontrol show job $SLURM_JOB_ID > told")]))
    orch("wait", 3)
    assert "ExcNodeList=c2" in orch.words("told")


def test_the_same_holds_for_plain_runners(orch, cluster):
    orch.env["ORCH_API_TOKEN"] = "test-token-0123456789"
    orch.settings("[server]\nhost = '0.0.0.0'\n[supervisor]\nlocal_slots = 0")
    assert orch.start("serve", "--port", 8181, "--json", "--quiet").stdout.readline()

    def start_runner(node):
        url = f"http://{ADDRESSES['login1']}:8181"
        command = shlex.join([ORCH, "runner", "--url", url, "-j", "4"])
        enter = [*cluster.hosts[node].enter, "bash", "-c", f"{command} &> /dev/null &"]
        subprocess.run(enter, env=orch.env, stdin=subprocess.DEVNULL, check=True)

    start_runner("c1")
    start_runner("c2")
    wait_for(lambda: len(orch.json("runners")) == 2)
    show_both_cases(orch, lambda file: orch("submit", file))
    start_runner("c2")
    wait_for(lambda: len(orch.json("runners")) == 3)
    orch("submit", orch.write([sweep("held", 12, f"{NOTES_ITS_HOST}; sleep 0.3")]))
    orch("wait", 3)
    assert hosts_of(orch, "held") == {"c1": 12}
    orch("agents", "reset", "host:c2")
    assert not any(one["set_aside"] for one in orch.json("runners"))


def test_jobs_stay_on_their_own_schedulers(orch, cluster):
    jobs = [
        sweep("cpu", 48, f"{NOTES_ITS_HOST}; {gate('go')}", scheduler="cpu"),
        sweep("gpu", 2, NOTES_ITS_HOST, scheduler="gpu", resource_requirements="r"),
    ]
    schedulers = [
        {"name": "cpu"},
        {"name": "gpu", "partition": "gpu", "gres": "gpu:2", "extra": "--exclusive"},
    ]
    file = orch.write(jobs, slurm_schedulers=schedulers, **resources(r={"num_gpus": 1}))
    orch("slurm", "submit", file)
    wait_for(lambda: hosts_of(orch, "gpu").total() == 2)
    orch.touch("go")
    assert orch.json("wait", 1)["counts"] == {"completed": 50}
    assert set(hosts_of(orch, "cpu")) <= {"c1", "c2"} and set(hosts_of(orch, "gpu")) <= {"g1", "g2"}


def test_the_job_of_a_killed_runner_is_lost_though_its_allocation_lives(orch, cluster):
    # It ignores TERM, and fails if its earlier attempt still holds the lock.
    command = f"""exec 9> lock; flock -n 9 || exit 7; trap '' TERM
        echo $(uname -n) $(cut -d' ' -f4 /proc/$PPID/stat) > runner; {gate("go")}"""
    config = {"sigterm_lead_seconds": 2}
    orch("slurm", "submit", orch.write([job("a", command)], execution_config=config, **TWO_NODES))
    orch.reach("go")
    node, pid = orch.words("runner")
    cluster.hosts[node]("kill", "-9", pid, check=True)
    orch.reach("go", times=2)
    assert orch.words("runner")[0] != node
    assert [one["state"] for one in orch.json("slurm", "allocations", 1)] == ["active"]
    orch.touch("go")
    orch("wait", 1)
    assert [one["cause"] for one in orch.json("why", "a")["attempts"]] == ["lost", None]
