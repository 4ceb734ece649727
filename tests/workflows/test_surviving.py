"""`orch run` is interrupted, killed and doubled."""

import json
import os
import signal
import subprocess

import pytest

from orchestrator.actors.machine import this_machine
from orchestrator.worker import processes
from tests.support.orch import gate, is_running, parent_of, wait_for
from tests.support.specs import chain, handler, job, resources, sweep

CHAIN = [
    job("first", "echo first >> ran"),
    job("middle", f"echo middle >> ran; {gate('go')}; exit ${{CODE:-0}}", depends_on=["first"]),
    job("last", "echo last >> ran", depends_on=["middle"]),
]


def killed_in_the_middle(orch, jobs=CHAIN, **keys):
    run = orch.start("run", orch.write(jobs, **keys))
    shell = orch.reach("go")
    run.kill()
    run.wait()
    return shell


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_stops_the_jobs_and_leaves_the_workflow_resumable(orch, number):
    run = orch.start("run", orch.write(CHAIN))
    shell = orch.reach("go")
    run.send_signal(number)
    assert "orch run 1" in orch.finish(run, 130).stdout
    assert not is_running(shell)
    assert orch.json("status", 1)["counts"] == {"blocked": 1, "ready": 1, "completed": 1}
    orch.touch("go")
    orch("run", 1)
    assert orch.words("ran") == ["first", "middle", "middle", "last"]


def test_a_second_interruption_does_not_wait_for_the_grace(orch):
    stubborn = job("a", f"trap 'touch asked' TERM; {gate('go')}")
    run = orch.start("run", orch.write([stubborn], execution_config={"sigterm_lead_seconds": 900}))
    shell = orch.reach("go")
    run.send_signal(signal.SIGINT)
    wait_for(lambda: orch.has("asked"))
    run.send_signal(signal.SIGINT)
    orch.finish(run, 130)
    assert not is_running(shell)


def test_a_command_outlives_kill_9_and_is_adopted(orch):
    shell = killed_in_the_middle(orch)
    assert "nothing is supervising" in orch.json("why", "middle")["reason"]
    resumed = orch.start("run", 1)
    wait_for(lambda: orch.sql("SELECT epoch FROM lease") == [(2,)])
    assert is_running(shell)
    orch.touch("go")
    orch.finish(resumed)
    assert orch.words("ran") == ["first", "middle", "last"]


def test_the_true_result_of_a_command_that_ended_unwatched_is_read(orch):
    worker = parent_of(killed_in_the_middle(orch, env={"CODE": "42"}))
    orch.touch("go")
    wait_for(lambda: not is_running(worker))
    orch("run", 1, code=1)
    found = orch.jobs()
    assert (found["middle"]["exit_code"], found["last"]["status"]) == (42, "canceled")
    assert orch.words("ran") == ["first", "middle"]


def test_a_timeout_is_enforced_with_no_supervisor(orch):
    shell = killed_in_the_middle(orch, [job("a", gate("go"), timeout_secs=3)])
    wait_for(lambda: not is_running(shell))
    orch("run", 1, code=1)
    assert orch.jobs()["a"]["exit_code"] == 152


def test_cancel_stops_a_command_that_has_no_supervisor(orch):
    shell = killed_in_the_middle(orch)
    assert orch.json("cancel", 1)["counts"] == {"completed": 1, "canceled": 2}
    assert not is_running(shell)


def test_a_dead_workers_command_is_ended_before_it_runs_again(orch):
    shell = killed_in_the_middle(orch)
    os.kill(parent_of(shell), signal.SIGKILL)
    resumed = orch.start("run", 1)
    orch.reach("go", times=2)
    assert not is_running(shell)
    orch.touch("go")
    orch.finish(resumed)
    assert [one["cause"] for one in orch.json("why", "middle")["attempts"]] == ["lost", None]


@pytest.mark.parametrize("stale", ["{pid}/1/{boot}", "{pid}/{start}/an-earlier-boot"])
def test_a_stranger_with_a_stored_pid_is_never_signalled(orch, stale):
    shell = killed_in_the_middle(orch)
    os.kill(parent_of(shell), signal.SIGKILL)
    os.killpg(shell, signal.SIGKILL)
    with subprocess.Popen(["sleep", "600"], env=orch.env) as stranger:
        pid, start, boot = processes.identify(stranger.pid).split("/")
        identity = stale.format(pid=pid, start=start, boot=boot)
        for spool in (orch.home / "spool").glob("*.spool"):
            records = [json.loads(line) for line in spool.read_text().splitlines()]
            last = [record for record in records if "started" in record][-1]
            last["started"]["worker"] = identity
            spool.write_text(f"{json.dumps(last)}\n{json.dumps({'command': identity})}\n")
        orch.touch("go")
        orch("run", 1)
        assert stranger.poll() is None
        stranger.kill()


def test_a_follower_takes_over_when_the_holder_goes(orch):
    holder = orch.start("run", orch.write([job("a", gate("one"))], "a.json"), "-j", 1)
    orch.reach("one")
    follower = orch.start("run", orch.write(CHAIN), "-j", 1)
    orch.reach("go")
    assert orch.sql("SELECT epoch FROM lease") == [(1,)]
    orch.touch("one")
    orch.finish(holder)
    orch.touch("go")
    orch.finish(follower)
    assert orch.words("ran") == ["first", "middle", "last"]


def test_running_one_workflow_does_not_resume_an_abandoned_one(orch):
    worker = parent_of(killed_in_the_middle(orch))
    orch.touch("go")
    wait_for(lambda: not is_running(worker))
    orch.run([job("other")])
    assert orch.jobs(1)["last"]["status"] == "ready"


def test_no_brief_job_runs_twice_through_repeated_kills(orch):
    orch("create", orch.write([sweep("a", 1500, "echo {i} >> ran")]))
    for reached in range(150, 1000, 150):
        runs = [orch.start("run", 1, "-j", 2, stdout=subprocess.DEVNULL) for _ in range(2)]
        wait_for(lambda reached=reached: len(orch.words("ran")) >= reached)
        for run in runs:
            run.kill()
    orch("run", 1)
    assert sorted(map(int, orch.words("ran"))) == list(range(1, 1501))


def test_a_shutdown_that_signals_every_process_blames_no_job(orch):
    run = orch.start("run", orch.write(CHAIN))
    shell = orch.reach("go")
    for pid in (-shell, parent_of(shell), run.pid):
        os.kill(pid, signal.SIGTERM)
    orch.finish(run, 130)
    orch.touch("go")
    assert orch.json("run", 1)["counts"] == {"completed": 3}


def test_a_job_that_takes_the_whole_machine_can_run_a_workflow_of_its_own(orch):
    orch.write([job("inner", "touch inner")], "inner.json")
    everything = resources(r={"num_cpus": this_machine().cpus})
    orch.run([job("outer", "orch run inner.json", resource_requirements="r")], **everything)
    assert orch.has("inner")


def test_a_chain_of_brief_jobs_keeps_its_order_through_failures_and_kills(orch):
    names = [f"j{n}" for n in range(300)]
    flaky = "((ORCH_ATTEMPT_ID > 1 || ORCH_JOB_ID % 23)) || exit 7"
    slow = "((ORCH_JOB_ID % 70)) || sleep 0.1"
    jobs = chain(names, f"{flaky}; {slow}; echo $ORCH_JOB_NAME >> order", failure_handler="h")
    orch("create", orch.write(jobs, **handler({"exit_codes": [7]})))
    for reached in (30, 100, 200):
        run = orch.start("run", 1)
        wait_for(lambda: len(orch.words("order")) >= reached)  # noqa: B023
        run.kill()
    assert orch.json("run", 1)["counts"] == {"completed": 300}
    assert orch.words("order") == names
    ahead = "SELECT count(*) - count(DISTINCT claimed_at) FROM attempts"
    assert orch.sql(ahead) > [(0,)]


DAMAGE = {
    "emptied": "truncate -s 0 *.spool",
    "deleted": "rm *.spool",
    "all deleted": "rm *",
    "folder deleted": "rm -r ../spool",
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("has_ended", [False, True])
def test_an_attempt_whose_spool_is_gone_is_lost_and_never_doubled(orch, damage, has_ended):
    shell = killed_in_the_middle(orch, [job("a", gate("go"), max_lost_attempts=0)])
    worker = parent_of(shell)
    if has_ended:
        orch.touch("go")
        wait_for(lambda: not is_running(worker))
    subprocess.run(DAMAGE[damage], shell=True, cwd=orch.home / "spool", check=True)
    assert "cannot tell whether" in orch("run", 1, code=1).stdout
    assert not is_running(shell) and len(orch.words("go.started")) == 1
    assert orch.jobs()["a"]["cause"] == "lost"


def test_a_spool_that_is_deleted_after_its_worker_was_adopted_starts_no_second_copy(orch):
    shell = killed_in_the_middle(orch, [job("a", gate("go"), max_lost_attempts=0)])
    epoch = orch.sql("SELECT epoch FROM lease")
    run = orch.start("run", 1)
    wait_for(lambda: orch.sql("SELECT epoch FROM lease") != epoch)
    subprocess.run(DAMAGE["deleted"], shell=True, cwd=orch.home / "spool", check=True)
    orch.finish(run, 1)
    assert not is_running(shell) and len(orch.words("go.started")) == 1


def test_stray_files_in_the_spool_folder_are_passed_over(orch):
    orch("create", orch.write([job("a")]))
    (orch.home / "spool/copy of 1.permit").touch()
    (orch.home / "spool/folder.spool").mkdir()
    assert "copy of 1.permit" in orch("run", 1).stderr
