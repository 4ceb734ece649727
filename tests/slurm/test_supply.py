"""The supervisor keeps a submitted workflow supplied with allocations."""

import pytest

from tests.slurm.test_on_slurm import allocations, wrap
from tests.support.orch import gate, wait_for
from tests.support.specs import job, resources

pytestmark = [pytest.mark.real, pytest.mark.xdist_group("slurm")]


def stalled(orch):
    return orch.json("status", 1)["stalled"] or ""


def test_jobs_get_nodes_as_they_appear_even_from_a_new_supervisor(orch, cluster):
    on_gpu = {"resource_requirements": "g"}
    jobs = [
        job("skipped", **{"if": "false"}),
        {"name": "ask", "approval": "Go on?"},
        job("first", gate("go"), depends_on=["ask"]),
        job("each", "hostname >> ran", depends_on=["ask"], for_each=[1, 2], **on_gpu),
        job("tidy", "touch tidied", depends_on=["first"], always=True, **on_gpu),
    ]
    orch.env["SBATCH_PARTITION"] = "urgent"
    orch("slurm", "submit", orch.write(jobs, **resources(g={"num_gpus": 1})), "--walltime", 9)
    assert allocations(orch) == []
    cluster.kill_daemons(orch, "supervisor")
    orch("approve", "ask")
    orch.reach("go")
    wait_for(lambda: orch.jobs()["each"]["status"] == "completed")
    assert orch.words("ran") == ["g1", "g1"]
    by_name = {one["scheduler"]: one["slurm_job_id"] for one in allocations(orch)}
    told = cluster("scontrol", "show", "job", by_name["default_scheduler"])
    assert "Partition=short" in told and "TimeLimit=00:09:00" in told
    cluster("scancel", by_name["g_scheduler"])
    wait_for(lambda: len(cluster.jobs()) == 1)
    orch("cancel", 1)
    wait_for(lambda: orch.has("tidied") and not cluster.jobs())
    last = max(cluster.ended(), key=lambda one: int(one["JobId"]))
    assert (last["Partition"], last["JobState"], len(cluster.ended())) == ("gpu", "COMPLETED", 3)


def test_a_limit_and_a_pending_reason_are_shown_and_cancel_needs_no_daemon(orch, cluster):
    full = "if [ -e full ]; then echo AssocMaxSubmitJobLimit >&2; exit 1; fi"
    wrap(orch, "sbatch", f'{full}; exec $REAL "$@"')
    orch.touch("full")
    scheduler = {"name": "s", "nodes": 2, "extra": "--hold"}
    orch("slurm", "submit", orch.write([job("a", gate("go"))], slurm_schedulers=[scheduler]))
    wait_for(lambda: "AssocMaxSubmitJobLimit" in stalled(orch))
    (orch.folder / "full").unlink()
    wait_for(lambda: "JobHeldUser" in stalled(orch))
    (only,) = allocations(orch)
    cluster("scontrol", "release", only["slurm_job_id"])
    orch.reach("go")
    wait_for(lambda: sorted(one["host"] for one in orch.json("runners")) == ["c1", "c2"])
    orch("supervisor", "stop")
    cluster.kill_daemons(orch, "server")
    assert orch.json("cancel", 1)["counts"] == {"canceled": 1}
    wait_for(lambda: not cluster.jobs())


def test_it_stops_when_runners_cannot_reach_the_server_and_goes_on_when_told(orch, cluster):
    wrap(
        orch,
        "sbatch",
        '[ -e open ] && exec $REAL "$@"; exec $REAL "$@" --wrap="echo no route >&2; exit 69"',
    )
    orch("slurm", "submit", orch.write([job("a")]))
    said = orch("watch", 1, "--auto-schedule", code=1).stderr
    assert "could not reach the server" in said and "no route" in said
    assert "regenerate 1 --submit" in stalled(orch) and len(allocations(orch)) == 1
    orch.touch("open")
    for expected in (1, 0):
        assert len(orch.json("slurm", "regenerate", 1, "--submit")["allocations"]) == expected
    assert orch.json("wait", 1)["counts"] == {"completed": 1}


def test_the_state_out_of_memory_is_the_cause_oom_and_recovery_grows_the_job(orch, cluster):
    wrap(orch, "squeue", '$REAL "$@" | sed s/CANCELLED/OUT_OF_MEMORY/')
    jobs = [job("a", gate("go"), resource_requirements="r", scheduler="s")]
    scheduler = {"name": "s", "extra": "--ntasks=2 --mem-per-cpu=300M"}
    file = orch.write(jobs, slurm_schedulers=[scheduler], **resources(r={"memory": "500m"}))
    orch("slurm", "submit", file)
    orch.reach("go")
    orch("supervisor", "stop")
    cluster.kill_daemons(orch, "server")
    (node,) = cluster("squeue", "--noheader", "--format=%N")
    cluster.cut_power(node)  # Its runner must leave no word of its own.
    cluster("scancel", *cluster.jobs())
    cluster.boot(node)
    wait_for(lambda: not cluster.jobs())
    orch("sync-status", 1)
    assert orch.jobs()["a"]["cause"] == "oom"
    orch.touch("go")
    orch("recover", 1)
    assert orch.json("wait", 1)["counts"] == {"completed": 1}
    assert [one["memory"] >> 20 for one in orch.json("runners", "--all")].count(1022) == 1
