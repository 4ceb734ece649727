"""What runners and their jobs do on the nodes of a real cluster."""

import shutil

import pytest

from tests.support.orch import gate, wait_for
from tests.support.specs import holding, job, resources, sweep

pytestmark = [pytest.mark.real, pytest.mark.xdist_group("slurm")]

# On its first attempt it waits for a signal, and answers that by exiting with 0.
POLITE = """((ORCH_ATTEMPT_ID > 1)) && exit
trap 'exit 0' TERM; sleep 100 & echo $$ >> up.started; wait"""


def scheduler(**keys):
    return {"slurm_schedulers": [{"name": "s", "account": "a", "walltime": "10", **keys}]}


def submit(orch, jobs, **keys):
    orch("slurm", "submit", orch.write(jobs, **keys))


def impatient(orch, **more):
    """Make runners leave after two idle seconds. Other commands get a script before them."""
    more["sbatch"] = """sed '/^exec/s/$/ --idle-timeout=2/' | $REAL "$@"; exit"""
    (folder := orch.folder / "bin").mkdir()
    for name, script in more.items():
        text = f'#!/bin/sh\nREAL={shutil.which(name)}\n{script}\nexec $REAL "$@"\n'
        (folder / name).write_text(text)
        (folder / name).chmod(0o755)
    orch.env["PATH"] = f"{folder}:{orch.env['PATH']}"


def causes(orch):
    return [cause for (cause,) in orch.sql("SELECT cause FROM attempts WHERE ended_at")]


def test_jobs_that_exit_with_0_when_they_are_preempted_are_lost(orch, cluster):
    (orch.folder / "polite.sh").write_text(POLITE)
    jobs = [sweep("a", 12, POLITE), sweep("step", 2, "srun bash polite.sh")]
    submit(orch, jobs, **scheduler(nodes=2))
    orch.reach("up", times=14)
    cluster.preempt()
    wait_for(lambda: len(causes(orch)) >= 14)
    first = orch.sql("SELECT cause, error FROM attempts WHERE attempt_id = 1")
    assert first == [("lost", "Slurm ended its allocation")] * 14


def test_a_warning_that_only_steps_get_makes_their_jobs_lost(orch, cluster):
    (orch.folder / "polite.sh").write_text(POLITE)
    jobs = [
        job("killed", "srun sh -c 'echo $$ >> up.started; exec sleep 100'"),
        job("polite", f"{shutil.which('srun')} --overlap -N1 -n1 bash polite.sh"),
        job("wide", depends_on=["killed"], resource_requirements="wide"),
    ]
    cluster("scontrol", "update", "PartitionName=short", "GraceTime=60", check=True)
    submit(orch, jobs, **scheduler(nodes=2), **resources(wide={"num_nodes": 2}))
    orch.reach("up", times=2)
    assert [one["nodes"] for one in orch.json("runners")] == [2]  # The batch script, not a step.
    cluster.preempt()
    wait_for(lambda: len(causes(orch)) >= 2)
    assert orch.sql("SELECT cause FROM attempts WHERE attempt_id = 1") == [("lost",)] * 2


def test_steps_run_side_by_side_each_on_its_own_node_with_its_own_share(orch, cluster):
    (prolog := orch.folder / "prolog").write_text(
        "#!/bin/sh\necho export TMPDIR=/var/tmp\necho export SITE=node\necho export OURS=node\n"
    )
    prolog.chmod(0o755)
    cluster.configure(TaskProlog=prolog)
    orch.env |= {"TMPDIR": "/tmp", "SITE": "login", "SLURM_NTASKS": "99"}
    seen = "$(hostname) $SLURM_CPUS_ON_NODE gpus=$CUDA_VISIBLE_DEVICES/$ROCR_VISIBLE_DEVICES"
    (orch.folder / "step.sh").write_text(f'echo "$1 {seen}" >> seen; {gate("go")}')
    step = "srun bash step.sh $(hostname)"
    jobs = [
        sweep("cpu", 4, step, resource_requirements="cpu"),
        sweep("gpu", 3, step, resource_requirements="gpu"),
        job("direct", "bash step.sh $(hostname)", resource_requirements="gpu"),
        job(
            "ranks",
            "srun -J test -n 2 printenv SLURM_CPUS_PER_TASK > ranks; "
            "echo $TMPDIR $SITE $OURS ${SLURM_PROCID-none} > site",
            resource_requirements="cpu",
            depends_on=["direct"],
        ),
    ]
    asks = resources(cpu={"num_cpus": 2, "memory": "1g"}, gpu={"num_cpus": 2, "num_gpus": 1})
    nodes = scheduler(nodes=2, partition="gpu", gres="gpu:2", extra="--exclusive")
    submit(orch, jobs, env={"OURS": "workflow"}, **asks, **nodes)
    orch.reach("go", times=8)
    assert sorted(orch.read("seen").splitlines()) == [
        f"{node} {node} 2 gpus={gpu}/{gpu}" for node in ("g1", "g2") for gpu in ("", "", 0, 1)
    ]
    orch.touch("go")
    orch("wait", 1)
    assert orch.words("ranks") == ["1", "1"]
    assert orch.words("site") == ["/var/tmp", "node", "workflow", "none"]


def test_in_slurm_mode_each_job_is_a_step_that_keeps_its_limits_and_its_grace(orch, cluster):
    jobs = [
        sweep(
            "a", 2, f"{gate('go')}; srun echo $SLURM_STEP_ID >> steps", resource_requirements="r"
        ),
        job("big", holding(200), resource_requirements="r"),
        job("slow", "trap 'touch saved; exit' TERM; sleep 100 & wait", timeout_secs=5),
        job("answer", "echo 42", result="json"),
        job("bad", "exit 7"),
    ]
    asks = resources(r={"num_cpus": 2, "memory": "100m"})
    submit(orch, jobs, execution_config={"mode": "slurm"}, **asks, **scheduler())
    orch.reach("go", times=2)
    assert {"a_1", "a_2"} <= set(cluster("squeue", "--steps", "--format=%j"))
    orch.touch("go")
    orch("wait", 1, code=1)
    ended = {name: one["cause"] for name, one in orch.jobs().items() if one["cause"]}
    assert ended == {"big": "oom", "slow": "timeout", "bad": "unknown"}
    assert (len(set(orch.words("steps"))), orch.has("saved")) == (2, True)
    assert orch("result", "answer").stdout.strip() == "42"


def test_a_job_of_two_nodes_sees_their_gpus(orch, cluster):
    wide = job("wide", "(printenv CUDA_VISIBLE_DEVICES; srun hostname) > seen")
    asks = resources(r={"num_nodes": 2, "num_gpus": 2})
    nodes = scheduler(nodes=2, partition="gpu", gres="gpu:2")
    submit(orch, [wide | {"resource_requirements": "r"}], **asks, **nodes)
    orch("wait", 1)
    assert sorted(orch.words("seen")) == ["0,1", "g1", "g2"]


def test_runners_stay_together_and_keep_results_and_leave_when_the_server_is_killed(orch, cluster):
    # Slurm does not answer the first three times that each runner asks for its time.
    tries = f"{orch.folder}/tries-$SLURMD_NODENAME"
    flaky = f'case "$*" in *%L*) echo >> {tries}; [ $(wc -l < {tries}) -gt 3 ] || exit 1; esac'
    impatient(orch, squeue=flaky)
    orch.env["CUDA_VISIBLE_DEVICES"] = "0"
    jobs = [
        job("first", "until [ -s tries-c1 -a -s tries-c2 ]; do sleep 0.1; done; sleep 6"),
        sweep("b", 2, f"{gate('go')}; hostname >> ran", resource_requirements="node"),
    ]
    jobs[1]["depends_on"] = ["first"]
    submit(orch, jobs, **resources(node={"num_cpus": 8}), **scheduler(nodes=2))
    orch.reach("go", times=2)
    assert [one["gpus"] for one in orch.json("runners")] == [[], []]
    cluster.kill_daemons(orch, "server", "supervisor")
    orch.touch("go")
    wait_for(lambda: not cluster.jobs())
    assert [one["JobState"] for one in cluster.ended()] == ["COMPLETED"]
    assert orch.json("wait", 1)["counts"] == {"completed": 3}
    assert sorted(orch.words("ran")) == ["c1", "c2"]
    wait_for(lambda: not orch.has("output/journal"))


def test_suspended_time_does_not_count_and_the_kernels_kill_is_an_oom(orch, cluster):
    (statistics := orch.folder / "vmstat").write_text("nr_free_pages 1\noom_kill 0\n")
    kill = "sed s/0/1/ vmstat > new; cat new > vmstat; kill -9 $$"
    jobs = [
        job("a", gate("go"), timeout_secs=7),
        job("shot", "kill -9 $$"),
        job("big", kill, depends_on=["a"]),
    ]
    node = cluster.hosts["c1"]
    node("mount", "--bind", statistics, "/proc/vmstat", check=True)
    try:
        submit(orch, jobs, **scheduler(extra="--nodelist=c1"))
        orch.reach("go")
        cluster("scontrol", "suspend", *(ids := cluster.jobs()), check=True)
        cluster("sleep", 8)
        cluster("scontrol", "resume", *ids, check=True)
        wait_for(lambda: orch.sql("SELECT 1 FROM samples, attempts WHERE time > started_at + 8"))
        orch.touch("go")
        orch("wait", 1, code=1)
    finally:
        node("umount", "--lazy", "/proc/vmstat", check=True)
    assert [one["cause"] for one in orch.jobs().values()] == [None, "signal", "oom"]
    assert "the kernel killed it" in orch("why", "big").stdout
