"""The long-running supervisor."""

import json
import os
import resource
import signal
import sqlite3
from contextlib import closing

import pytest
import trio

from config.home import Home
from config.loading import LiveSettings
from orchestrator.actors import agent
from orchestrator.actors.executor import executor
from orchestrator.actors.planner import planner
from orchestrator.operations.workflows import following, starting
from orchestrator.store.db.database import open_store
from orchestrator.store.graph.creating import Submitter
from orchestrator.store.queries import workflows
from orchestrator.worker import processes
from tests.support.agents import agent_job, call, configure, requests
from tests.support.crashing import crash_a_growing_graph, crash_and_check
from tests.support.orch import gate, is_running, wait_for
from tests.support.specs import graph_of, job, sweep

PAIR = [job("a", f"{gate('go')}; echo a >> ran"), job("b", "echo b >> ran", depends_on=["a"])]


def in_the_foreground(orch, *options):
    process = orch.start("supervisor", "run", *options)
    wait_for(
        lambda: (
            process.pid in (found := orch.json("supervisor", "status"))["standby_pids"]
            or process.pid == found["pid"]
        )
    )
    return process


def test_submit_starts_one_supervisor_and_the_same_key_gives_the_same_workflow(orch):
    assert orch.json("supervisor", "status")["running"] is False
    file = orch.write(PAIR)
    submitters = [orch.start("submit", file, "--key", "k") for _ in range(4)]
    assert [orch.finish(one).stdout for one in submitters] == ["1\n"] * 4
    status = orch.json("supervisor", "status")
    assert (status["running"], status["pid"], status["standby_pids"]) == (
        True,
        orch.supervisor(),
        [],
    )
    orch.touch("go")
    assert orch.json("wait", 1)["complete"] and orch.words("ran") == ["a", "b"]
    orch("wait", orch("submit", orch.write([job("a", "false")])).stdout.strip(), code=1)


def test_a_stop_leaves_jobs_running_for_the_next_supervisor(orch):
    supervisor = in_the_foreground(orch)
    orch("submit", orch.write(PAIR))
    shell = orch.reach("go")
    assert orch.json("supervisor", "stop")["running"] is False
    assert (supervisor.wait(), is_running(shell)) == (0, True)
    assert orch.sql("SELECT expires_at FROM lease") == [(0,)]
    orch("supervisor", "start")
    orch.touch("go")
    orch("wait", 1)
    assert orch.words("ran") == ["a", "b"]


def test_drain_waits_for_running_jobs_and_starts_no_more(orch):
    orch("submit", orch.write(PAIR))
    orch.reach("go")
    stop = orch.start("supervisor", "stop", "--drain")
    wait_for(lambda: orch.sql("SELECT 1 FROM lease WHERE drainer IS NOT NULL"))
    assert orch.supervisor()
    orch.touch("go")
    orch.finish(stop)
    assert orch.json("status", 1)["counts"] == {"ready": 1, "completed": 1}


def test_kill_ends_running_jobs_which_run_again_later(orch):
    orch("submit", orch.write(PAIR))
    shell = orch.reach("go")
    orch("supervisor", "stop", "--kill")
    assert not is_running(shell)
    assert orch.json("status", 1)["counts"] == {"blocked": 1, "ready": 1}


def test_a_standby_takes_over_at_once_from_the_dead(orch):
    orch.settings("[supervisor]\nlease_secs = 3600")
    holder, standby = in_the_foreground(orch), in_the_foreground(orch)
    assert orch.supervisor() == holder.pid
    holder.kill()
    wait_for(lambda: orch.supervisor() == standby.pid)


def pause_outside_a_transaction(orch, pid):
    with closing(sqlite3.connect(orch.home / "orch.db", timeout=60)) as db:
        db.execute("BEGIN IMMEDIATE")
        os.kill(pid, signal.SIGSTOP)


def test_a_paused_supervisor_loses_its_lease_starts_nothing_and_exits(orch):
    orch.settings("[supervisor]\nlease_secs = 3")
    holder = in_the_foreground(orch)
    orch("submit", orch.write([*PAIR, sweep("c", 20, "echo c >> ran", depends_on=["a"])]))
    orch.reach("go")
    pause_outside_a_transaction(orch, holder.pid)
    standby = in_the_foreground(orch)
    wait_for(lambda: orch.supervisor() == standby.pid)
    orch.touch("go")
    holder.send_signal(signal.SIGCONT)
    assert "lost its lease" in orch.finish(holder, 1).stderr
    orch("wait", 1)
    assert sorted(orch.words("ran")) == ["a", "b", *["c"] * 20]


def test_a_supervisor_that_hangs_with_the_database_locked_is_killed(orch):
    orch.settings("[supervisor]\nlease_secs = 3")
    holder, standby = in_the_foreground(orch, "--quiet"), in_the_foreground(orch, "--quiet")
    orch("submit", orch.write([sweep("a", 5000)]))

    def caught_in_a_transaction():
        holder.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, holder.pid, os.WSTOPPED)
        if processes.holds_lock(processes.identify(holder.pid), f"{orch.home}/orch.db-shm", 120):
            return True
        holder.send_signal(signal.SIGCONT)

    wait_for(caught_in_a_transaction)
    wait_for(lambda: orch.supervisor() == standby.pid)
    assert holder.wait() == -signal.SIGKILL


def test_a_supervisor_takes_over_from_orch_run_which_follows_on(orch):
    run = orch.start("run", orch.write(PAIR))
    orch.reach("go")
    orch("wait", orch("submit", orch.write([job("other")], "other.json")).stdout.strip())
    assert orch.supervisor() != run.pid
    orch.touch("go")
    orch.finish(run)
    assert orch.words("ran") == ["a", "b"]


def test_a_job_whose_heartbeat_is_late_is_kept(orch):
    orch("submit", orch.write(PAIR))
    shell = orch.reach("go")
    worker = processes.pid_of(
        json.loads(next(orch.home.glob("spool/*.spool")).read_text().split("\n")[0])["started"][
            "worker"
        ]
    )
    os.kill(worker, signal.SIGSTOP)
    os.kill(orch.supervisor(), signal.SIGKILL)
    orch("supervisor", "start")
    assert is_running(shell)
    orch.touch("go")
    orch("wait", 1)
    assert (orch.words("ran"), orch.jobs()["a"]["attempt_id"]) == (["a", "b"], 1)


def test_workflows_share_the_slots_and_a_call_waits_behind_none(orch):
    configure(orch)
    orch("supervisor", "start", "-j", 3)
    orch("submit", orch.write([job("quick", gate("one")), sweep("a", 9, gate("go"))]))
    orch.reach("go", times=2)
    orch("submit", orch.write([job("b", gate("two"))]))
    assert call(orch)["status"] == "success" and not orch.has("two.started")
    orch.touch("one")
    orch.reach("two")
    assert "-j 4" in orch("supervisor", "start", "-j", 4, code=2).stderr


def test_when_nothing_can_be_written_dispatch_pauses_names_the_path_and_resumes(orch):
    supervisor = in_the_foreground(orch)
    orch("submit", orch.write(PAIR))
    orch.reach("go")
    usual = resource.prlimit(supervisor.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(supervisor.pid, resource.RLIMIT_FSIZE, (1, usual[1]))
    orch.touch("go")
    assert "orch.db" in next(line for line in supervisor.stderr if "Starting nothing" in line)
    wait_for(lambda: orch.words("ran") == ["a"])
    resource.prlimit(supervisor.pid, resource.RLIMIT_FSIZE, usual)
    orch("wait", 1)
    assert orch.words("ran") == ["a", "b"]


def test_logs_are_json_on_request_carry_correlation_ids_and_rotate(orch):
    configure(orch, "[logging]\nmax_bytes = 400\nbackups = 1")
    orch("supervisor", "start", "--log-format", "json")
    answer = [call(orch) for _ in range(4)][-1]
    orch("supervisor", "stop")
    last = json.loads((orch.home / "supervisor.log").read_text().splitlines()[-1])
    assert (last["correlation_id"], last["status"]) == (answer["correlation_id"], "completed")
    assert len(list(orch.home.glob("supervisor.log*"))) == 2


@pytest.mark.parametrize(
    ("owner", "function"), [(planner, "claim"), (agent, "_launch"), (executor.Executor, "_settle")]
)
async def test_a_crashed_actor_is_restarted_and_nothing_runs_twice(
    orch, monkeypatch, caplog, owner, function
):
    def crash_once(*arguments):
        monkeypatch.undo()
        raise ZeroDivisionError

    configure(orch)
    monkeypatch.setattr(owner, function, crash_once)
    graph = graph_of([agent_job("t_{i}", parameters={"i": "1:4"})])
    submission = starting.Submission(graph, Submitter(str(orch.folder), str(orch.folder), orch.env))
    async with open_store(Home(orch.home)) as store:
        settings = LiveSettings(store.home)
        await starting.start(store, settings.current(), submission, starting.RunOptions(2))
        with trio.fail_after(60):
            await following.finish(store, settings, [1])
        assert (await store.read(workflows.get, 1)).counts == {"completed": 4}
    assert len(requests(orch)) == 4
    assert "crashed, and restarts" in caplog.text


@pytest.mark.parametrize("with_workers", [False, True])
def test_work_gets_done_through_repeated_kills(orch, with_workers):
    assert crash_and_check(orch, size=300, kills=6, with_workers=with_workers) >= 1


def test_a_stalled_supervisor_takes_its_lease_back_from_a_waiting_command(orch):
    orch.settings("[supervisor]\nlease_secs = 2")
    holder = in_the_foreground(orch)
    orch("submit", orch.write(PAIR))
    orch.reach("go")
    pause_outside_a_transaction(orch, holder.pid)
    assert "stopped responding" in wait_for(lambda: orch.json("status", 1)["stalled"])
    waiting = orch.start("wait", 1)
    wait_for(lambda: orch.supervisor() == waiting.pid)
    holder.send_signal(signal.SIGCONT)
    wait_for(lambda: orch.supervisor() == holder.pid)
    orch.touch("go")
    orch.finish(waiting)
    assert holder.poll() is None


def test_a_growing_graph_adds_and_runs_each_job_once_under_kills(orch):
    assert crash_a_growing_graph(orch, stages=3, width=8, kills=8) > 0
