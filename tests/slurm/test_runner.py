"""Runners on a plain host."""

import signal

import pytest

from tests.support.agents import agent_job, configure
from tests.support.orch import gate, is_running, wait_for
from tests.support.specs import job, resources, sweep


@pytest.fixture
def start_runner(orch, server):
    configure(orch, "[supervisor]\nlocal_slots = 0")
    return lambda *options, **env: orch.start(
        "runner", "--url", server.url, *options, env=orch.env | env
    )


def test_a_runner_runs_commands_and_agents_sends_a_stderr_tail_and_exits_when_idle(
    orch, start_runner
):
    jobs = [agent_job("t", {"data": 7}), job("b", "orch result t >&2; false", depends_on=["t"])]
    orch("submit", orch.write(jobs))
    assert "local_slots is 0" in orch("why", "t").stdout
    runner = start_runner("--idle-timeout", 2)
    orch("wait", 1, code=1)
    (orch.folder / "output").rename(orch.folder / "out of reach")
    assert orch.json("why", "b")["stderr_tail"] == ["7"]
    assert "no work" in orch.finish(runner).stderr
    assert wait_for(lambda: orch.json("runners") == [])


def test_it_takes_no_job_that_cannot_end_in_time_and_stops_early_enough_to_report(
    orch, start_runner
):
    jobs = [
        job("long", timeout_secs=600),
        job("open", f"trap 'touch warned; exit' TERM; {gate('go')}"),
    ]
    orch("submit", orch.write(jobs))
    assert "time is up" in orch.finish(start_runner("--time-limit", 10)).stderr
    assert orch.has("warned")
    assert [(one["status"], one["cause"]) for one in orch.jobs().values()] == [
        ("ready", None),
        ("ready", "lost"),
    ]


def test_a_job_of_several_nodes_has_the_allocation_to_itself(orch, start_runner):
    jobs = [job("wide", gate("go"), resource_requirements="r", priority=1), sweep("a", 2)]
    orch("submit", orch.write(jobs, **resources(r={"num_nodes": 2})))
    start_runner(SLURM_JOB_NUM_NODES="2", SLURM_CPUS_ON_NODE="4")
    orch.reach("go")
    assert orch.json("status", 1)["counts"]["ready"] == 2
    orch.touch("go")
    orch("wait", 1)


def test_a_dead_runners_jobs_end_with_it_and_are_found_by_sync_status(orch, start_runner):
    orch("submit", orch.write([job("a", gate("go"))]))
    runner = start_runner(TMPDIR=str(orch.folder))
    shell = orch.reach("go")
    runner.kill()
    wait_for(lambda: not is_running(shell) and orch.json("runners")[0]["state"] == "away")
    assert orch.json("sync-status", 1)["jobs"] == ["a"]
    assert orch.jobs()["a"]["cause"] == "lost"


def test_a_result_for_an_attempt_that_was_replaced_is_refused(orch, server, start_runner):
    orch("submit", orch.write([job("a", gate("go"))]))
    runner = start_runner()
    shell = orch.reach("go")
    runner.send_signal(signal.SIGSTOP)
    server.process.terminate()
    orch.finish(server.process)
    orch("sync-status", 1)
    orch.touch("go")
    wait_for(lambda: not is_running(shell))
    server.start()
    runner.send_signal(signal.SIGCONT)
    wait_for(lambda: orch.sql("SELECT 1 FROM runners WHERE session = 2"))
    runner.terminate()
    orch.finish(runner)
    assert (orch.jobs()["a"]["status"], orch.jobs()["a"]["cause"]) == ("failed", "lost")


def test_a_supervisor_applies_what_a_runner_left_in_the_journal_once(orch, server, start_runner):
    jobs = [
        job("a", f"{gate('go')}; echo a >> ran; echo 7", result="json"),
        job("cut", gate("never")),
    ]
    orch("submit", orch.write(jobs))
    runner = start_runner("-j", 2)
    orch.reach("go"), orch.reach("never")
    server.process.kill()
    orch("supervisor", "stop")
    orch.touch("go")
    (entry,) = wait_for(lambda: list(orch.folder.glob("output/journal/*.json")))
    copy = entry.read_bytes()
    runner.kill()
    (stranger := entry.with_name("of-another-home.1.json")).write_bytes(copy)
    orch("supervisor", "start")
    for _ in range(2):  # The second time, it is as if the supervisor had died before removing it.
        wait_for(lambda: not entry.exists())
        assert orch.jobs()["a"]["status"] == "completed"
        entry.write_bytes(copy)
    assert orch.sql("SELECT ended_at IS NULL FROM attempts ORDER BY job_id") == [(0,), (1,)]
    assert (orch("result", "a").stdout, orch.words("ran")) == ("7\n", ["a"])
    assert stranger.exists()


def test_a_result_that_is_both_journaled_and_delivered_counts_once(orch, server, start_runner):
    orch("submit", orch.write([job("a", gate("go"))]))
    start_runner()
    orch.reach("go")
    server.process.kill()
    orch("supervisor", "stop")
    orch.touch("go")
    wait_for(lambda: list(orch.folder.glob("output/journal/*.json")))
    server.start()
    wait_for(lambda: not orch.has("output/journal"))
    wait_for(lambda: orch.sql("SELECT 1 FROM runners WHERE session = 2"))
    assert orch.json("wait", 1)["counts"] == {"completed": 1}
    assert orch.sql("SELECT count(*) FROM attempts") == [(1,)]


def test_a_runner_that_never_reaches_the_server_says_why(orch, server, start_runner):
    server.process.kill()
    server.process.wait()
    said = orch.finish(start_runner("--idle-timeout", 1), code=69).stderr
    assert f"Could not reach the server at {server.url}" in said and "connection refused" in said


def test_the_end_of_the_walltime_is_named(orch, start_runner):
    orch("submit", orch.write([job("a", gate("go"))]))
    orch.finish(start_runner("--time-limit", 6, SLURM_JOB_ID="1", PATH="/nowhere"))
    assert "its allocation reached its walltime" in orch.jobs()["a"]["note"]


def test_amd_gpus_are_shared_out_and_labels_are_listed(orch, start_runner):
    show = f"echo $ROCR_VISIBLE_DEVICES/$HIP_VISIBLE_DEVICES >> seen; {gate('go')}"
    jobs = [sweep("a", 2, show, resource_requirements="r", labels=["amd"])]
    start_runner("--label", "amd,big", ROCR_VISIBLE_DEVICES="4,5", SLURM_CPUS_ON_NODE="2")
    env = orch.env | {"CUDA_VISIBLE_DEVICES": "0,1"}
    orch("submit", orch.write(jobs, **resources(r={"num_gpus": 1})), env=env)
    orch.reach("go", times=2)
    assert sorted(orch.words("seen")) == ["4/0", "5/0"]
    assert "amd,big" in orch("runners").stdout
    assert "not a label" in orch.finish(start_runner("--label", "a b"), code=2).stderr
