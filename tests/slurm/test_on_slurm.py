import shutil

import pytest

from tests.support.orch import gate, wait_for
from tests.support.specs import handler, job, resources, sweep

pytestmark = [pytest.mark.real, pytest.mark.xdist_group("slurm")]

WORK = [
    job("early", "echo early >> ran"),
    job("middle", f"echo middle >> ran; {gate('go')}", depends_on=["early"]),
    job("late", "echo late >> ran", depends_on=["middle"]),
]
ONE_SCHEDULER = {"slurm_schedulers": [{"name": "s", "account": "a", "walltime": "10"}]}
BY_HAND = "--no-auto-schedule"


def allocations(orch):
    return orch.json("slurm", "allocations", 1)


def wrap(orch, name, script):
    """Put a script before one of Slurm's commands. `$REAL` is the command itself."""
    (folder := orch.folder / "bin").mkdir(exist_ok=True)
    (folder / name).write_text(
        f"#!/bin/sh\ncd {orch.folder}\nREAL={shutil.which(name)}\n{script}\n"
    )
    (folder / name).chmod(0o755)
    orch.env["PATH"] = f"{folder}:{orch.env['PATH']}"


def test_later_stages_are_asked_for_only_when_they_are_ready(orch, cluster):
    jobs = [
        sweep(
            "a", 4, f"{gate('one')}; orch user-data set d $SLURM_JOB_ID", resource_requirements="a"
        ),
        job("b", gate("two"), depends_on_regexes=["^a_"], resource_requirements="b"),
        job(
            "c",
            "orch user-data get d > seen; env > env.log",
            depends_on=["b"],
            resource_requirements="c",
        ),
    ]
    asks = resources(**{name: {"memory": "200m", "runtime": "PT5M"} for name in "abc"})
    orch.env |= {
        "ORCH_API_TOKEN": "the-secret-token",
        "SLURM_NTASKS": "99",
        "SLURM_MEM_PER_CPU": "1",
    }
    file = orch.write(jobs, user_data=[{"name": "d"}], **asks)
    assert orch("slurm", "submit", file, "--account", "x", BY_HAND).stdout == "1\n"
    orch.reach("one", times=4)
    (first,) = allocations(orch)
    assert [(one["cpus"], one["running_jobs"]) for one in orch.json("runners")] == [(4, 4)]
    told = cluster("scontrol", "show", "job", first["slurm_job_id"])
    assert "Requeue=0" in told and "TimeLimit=00:07:00" in told
    orch.touch("one")
    orch.reach("two")
    assert [one["scheduler"] for one in allocations(orch)] == ["a_scheduler", "b_deferred"]
    orch.touch("two")
    assert orch.json("wait", 1)["counts"] == {"completed": 6}
    assert (len(allocations(orch)), orch.words("seen")) == (3, [first["slurm_job_id"]])
    wait_for(lambda: not cluster.jobs())
    written = [*orch.folder.rglob("*.log"), *orch.home.glob("*.log"), *orch.home.glob("orch.db*")]
    assert not any(b"the-secret-token" in path.read_bytes() for path in written)
    assert "ORCH_API_TOKEN=orch_job_1_" in orch.read("env.log")
    assert "orch_allocation_" not in orch.read("env.log")


def test_after_scancel_watch_asks_again_and_finished_jobs_do_not_run_again(orch, cluster):
    orch("slurm", "submit", orch.write(WORK, **ONE_SCHEDULER), BY_HAND)
    orch.reach("go")
    cluster.clear()
    orch.touch("go")
    assert orch.json("watch", 1, "--auto-schedule")["counts"] == {"completed": 3}
    assert orch.words("ran") == ["early", "middle", "middle", "late"]


def test_the_same_by_hand_and_regenerating_twice_allocates_nothing_twice(orch, cluster):
    orch("slurm", "submit", orch.write(WORK, **ONE_SCHEDULER), BY_HAND)
    orch.reach("go")
    orch("supervisor", "stop")
    orch("serve", "--stop")
    cluster.clear()
    for entry in orch.folder.rglob("journal/*"):  # As if the runner had died without a word.
        entry.unlink()
    assert orch.json("sync-status", 1, "--dry-run")["jobs"] == ["middle"]
    assert orch.jobs()["middle"]["status"] == "running"
    orch("sync-status", 1)
    assert (orch.jobs()["middle"]["status"], orch.jobs()["middle"]["cause"]) == ("failed", "lost")
    orch("reset-status", 1, "--failed-only")
    for expected in (1, 0):
        plan = orch.json("slurm", "regenerate", 1, "--account", "b", "--submit")
        assert len(plan["allocations"]) == expected
    waiting = [one for one in orch.json("actions", 1) if not one["executed"]]
    assert [(one["scheduler"], one["is_recovery"]) for one in waiting] == [
        ("default_recovery_deferred", True)
    ]
    orch.touch("go")
    orch("wait", 1)
    assert orch.words("ran") == ["early", "middle", "middle", "late"]
    orch("reinitialize", 1)
    assert not any(one["is_recovery"] for one in orch.json("actions", 1))


def test_recover_grows_a_job_and_asks_for_an_allocation_that_fits_it(orch, cluster):
    orch("slurm", "submit", orch.write([job("a", "sleep 1", timeout_secs=0.2)]), BY_HAND)
    orch("wait", 1, code=1)
    orch("recover", 1, "--runtime-multiplier", 900)
    assert orch.json("wait", 1)["counts"] == {"completed": 1}
    assert allocations(orch)[-1]["scheduler"] == "default_recovery_scheduler"


def test_watch_asks_for_more_when_retries_pile_up_but_only_once_a_cooldown(orch, cluster):
    flaky = sweep("a", 3, "((ORCH_ATTEMPT_ID > 1))", failure_handler="h", priority=1)
    hog = job("hog", gate("go"))
    rule = handler({"exit_codes": [1], "initial_backoff_ms": 15_000})
    orch("slurm", "submit", orch.write([flaky, hog], **rule), BY_HAND)
    orch.reach("go")
    watcher = orch.start("watch", 1, "--auto-schedule", "--auto-schedule-threshold", 3)
    wait_for(lambda: len(allocations(orch)) == 2)
    orch.touch("go")
    orch.finish(watcher)
    assert len(allocations(orch)) == 2


def test_nothing_is_lost_when_the_server_is_killed_or_squeue_fails(orch, cluster):
    wrap(
        orch, "squeue", 'if [ -e broken ]; then echo no controller >&2; exit 1; fi; exec $REAL "$@"'
    )
    orch("slurm", "submit", orch.write(WORK, **ONE_SCHEDULER))
    orch.reach("go")
    server = orch.json("serve", "--detach")["pid"]
    orch.touch("broken")
    assert "no controller" in orch("sync-status", 1, code=1).stderr
    cluster("kill", "-9", str(server))
    orch.touch("go")
    orch("serve", "--detach")
    assert orch.json("wait", 1)["counts"] == {"completed": 3}
    assert orch.words("ran") == ["early", "middle", "late"]


def test_an_sbatch_that_submits_and_then_fails_is_not_repeated_and_cancel_ends_it(orch, cluster):
    wrap(
        orch,
        "sbatch",
        'env | grep ^SLURM_ > seen; $REAL "$@" > /dev/null; echo timed out >&2; exit 1',
    )
    orch.env["SLURM_JOB_ID"] = "999"
    orch("slurm", "submit", orch.write(WORK, **ONE_SCHEDULER))
    orch.reach("go")
    assert cluster.jobs() == [allocations(orch)[0]["slurm_job_id"]]
    assert orch.words("seen") == [f"SLURM_CONF={cluster.env['SLURM_CONF']}"]
    assert orch.json("cancel", 1)["complete"]
    wait_for(lambda: not cluster.jobs())


def test_watch_stops_asking_when_allocations_die_before_any_work(orch, cluster):
    wrap(orch, "sbatch", 'exec $REAL "$@" --wrap=false')
    orch("slurm", "submit", orch.write([job("a")]), BY_HAND)
    assert "before they did any work" in orch("watch", 1, "--auto-schedule", code=1).stderr
    assert len(allocations(orch)) == 4


def test_a_files_own_actions_are_each_claimed_once_and_the_first_jobs_get_a_node(orch, cluster):
    later = {"trigger_type": "on_jobs_ready", "jobs": ["middle"], "num_allocations": 2}
    actions = [later | {"action_type": "schedule_nodes", "scheduler": "s"}]
    orch.touch("go")
    orch("slurm", "submit", orch.write(WORK, actions=actions, **ONE_SCHEDULER), BY_HAND)
    orch("wait", 1)
    assert len(allocations(orch)) == 3
    wait_for(lambda: {one["state"] for one in allocations(orch)} == {"ended"})


def test_what_cannot_work_is_refused_before_anything_is_submitted(orch, cluster):
    def refused(jobs, **keys):
        return orch("slurm", "submit", orch.write(jobs, **keys), code=2).stderr

    assert "exceeds the walltime" in refused([job("a", timeout_secs=601)], **ONE_SCHEDULER)
    assert "fits no partition" in refused([job("a", timeout_secs=99 * 3600)])
    assert "line break" in refused([job("a")], slurm_schedulers=[{"extra": "--x\ntouch y"}])
    wide = resources(r={"num_cpus": 4, "num_gpus": 1})
    for scheduler, why in (
        ({"partition": "gpu"}, "more GPUs (1) than are in the gres"),
        ({"partition": "gpu", "gres": "gpu:1", "ntasks_per_node": 1}, "4 CPUs exceed the 2"),
        ({"nodes": 3}, 'asks for 3 nodes, and the partition "short" allows 2'),
        ({"walltime": "61"}, "exceeds the 01:00:00"),
        ({"partition": "gpu", "gres": "gpu:1", "extra": "-C none"}, "Slurm would refuse"),
    ):
        jobs = [job("a", resource_requirements="r")]
        assert why in refused(jobs, slurm_schedulers=[scheduler], **wide).replace("'", '"')
    orch.settings("[server]\nhost = '127.0.0.1'")
    assert "could not reach" in refused([job("a")], **ONE_SCHEDULER)
    assert "#SBATCH --time=10" in orch("slurm", "submit", "workflow.json", "--dry-run").stdout
    assert orch.json("list") == cluster.jobs() == []
