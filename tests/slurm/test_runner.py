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
