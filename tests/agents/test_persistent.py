"""A persistent agent's process serves many calls, under every guarantee."""

import json
import os
import signal
import sys
from pathlib import Path

import pytest

from tests.support import agents
from tests.support.agents import agent_job, call, health
from tests.support.orch import gate, is_running, parent_of, wait_for
from tests.support.specs import job

AGENT = json.dumps(
    [sys.executable, "-S", str(Path(agents.__file__).with_name("persistent_agent.py"))]
)


def configure(orch, text=""):
    agents.configure(orch, f"persistent = true\n{agents.QUICK}\n{text}", AGENT)


def calls(count, **payload):
    return agent_job("c_{i}", {"tag": "{i}", **payload}, parameters={"i": f"1:{count}"})


def pid_of_a_call(orch, payload=None):
    return call(orch, payload)["output"]["pid"]


def test_a_few_processes_serve_all_calls_and_end_with_orch(orch):
    configure(orch, 'env = { STUBBORN = "1" }')
    found = orch.run([calls(300), job("plain", depends_on=["c_1"])], "-j", 2)
    pids = orch.words("started")
    assert len(pids) <= 2
    assert orch.json("result", "c_250")["tag"] == "250"
    assert Path(found["c_250"]["stderr"]).read_text() == "working on 250\n"
    wait_for(lambda: not any(map(is_running, pids)))


def test_a_process_outlasts_the_clearing_of_its_workers_spool(orch):
    configure(orch)
    orch("submit", orch.write([calls(2_500)]), "-j", 1)
    orch("wait", 1)
    assert len(orch.words("started")) == 1
    assert all(
        path.read_text().count('"ended"') < 2_400 for path in orch.home.glob("spool/*.spool")
    )


@pytest.mark.parametrize("trouble", ["crash", "stray"])
def test_a_crash_or_a_stray_line_costs_one_attempt(orch, trouble):
    configure(orch)
    orch.run(
        [agent_job("before"), agent_job("bad", {trouble: True, "tag": "bad"}), calls(5)], "-j", 1
    )
    attempts = {name: one["attempt_id"] for name, one in orch.jobs().items()}
    assert attempts.pop("bad") == 2 and set(attempts.values()) == {1}
    assert [orch.json("result", name)["tag"] for name in ("bad", "c_1")] == ["bad", "1"]


@pytest.mark.parametrize("payload", [{"exit": True}, {"after": "\nlate"}])
def test_what_it_does_after_its_reply_costs_nothing(orch, payload):
    configure(orch)
    found = orch.run([calls(6, **payload)], "-j", 1)
    assert {one["attempt_id"] for one in found.values()} == {1} and len(orch.words("started")) == 6


def test_an_error_reply_keeps_the_process_and_a_large_request_arrives(orch):
    configure(orch)
    jobs = [agent_job("bad", {"reply": {"code": 400}}), agent_job("large", {"tag": "x" * 500_000})]
    orch.run(jobs, "-j", 1, code=1)
    assert len(orch.words("started")) == 1 and len(orch.json("result", "large")["tag"]) == 500_000


def test_a_cancel_kills_the_tree_and_the_next_call_gets_a_new_process(orch):
    configure(orch)
    orch(
        "submit", orch.write([agent_job("slow", {"shell": gate("go")}), agent_job("next")]), "-j", 1
    )
    child = orch.reach("go")
    orch("cancel", 1, "--job", "slow")
    assert not is_running(child) and not is_running(orch.words("started")[0])
    assert orch.json("wait", 1, code=1)["counts"] == {"completed": 1, "canceled": 1}


def test_a_timeout_ends_the_process(orch):
    configure(orch)
    slow = agent_job("slow", {"shell": gate("never")}, timeout_secs=1, retries=0)
    assert orch.run([slow], code=1)["slow"]["cause"] == "timeout"
    assert not any(map(is_running, orch.words("started") + orch.words("never.started")))


def test_a_call_in_flight_survives_its_supervisor(orch):
    configure(orch)
    run = orch.start("run", orch.write([agent_job("slow", {"shell": gate("go")})]))
    orch.reach("go")
    run.kill()
    orch.touch("go")
    wait_for(lambda: not is_running(orch.words("started")[0]))
    orch("run", 1)
    assert len(orch.words("go.started")) == 1 and orch.jobs()["slow"]["attempt_id"] == 1


@pytest.mark.parametrize("is_busy", [False, True])
def test_the_process_of_a_dead_worker_is_ended(orch, is_busy):
    configure(orch, 'env = { STUBBORN = "1" }')
    orch("supervisor", "start")
    pid = pid_of_a_call(orch)
    if is_busy:
        waiting = orch.start("call", "a", "do", "--payload", json.dumps({"shell": gate("go")}))
        orch.reach("go")
    os.kill(parent_of(pid), signal.SIGKILL)
    wait_for(lambda: not is_running(pid))
    orch.touch("go")
    assert pid_of_a_call(orch) != pid and (not is_busy or orch.finish(waiting))


def test_it_is_replaced_after_max_calls_an_edit_or_its_idle_time(orch):
    configure(orch, "max_calls = 2")
    orch("supervisor", "start")
    first, second, third = (pid_of_a_call(orch) for _ in range(3))
    assert first == second != third
    configure(orch, 'idle_secs = 0.2\nenv = { FLAVOUR = "new" }')
    wait_for(lambda: not is_running(third))
    answer = call(orch)["output"]
    assert answer["env"] == "new"
    wait_for(lambda: not is_running(answer["pid"]))


def test_the_pool_stays_within_max_concurrency_across_folders(orch):
    configure(orch, "max_concurrency = 1")
    orch("supervisor", "start")
    first = pid_of_a_call(orch)
    second = orch.json("call", "a", "do", cwd=orch.folder.parent)["output"]["pid"]
    assert is_running(second) and not is_running(first)


def test_a_mistyped_action_is_named_and_spares_the_agents_health(orch):
    configure(orch)
    refusal = {"reply": {"status": "error", "code": 501, "actions": ["summarise", "list"]}}
    assert (
        'Did you mean "summarise"' in call(orch, refusal, 1, action="sumarise")["error"]["message"]
    )
    assert health(orch)["consecutive_failures"] == 0


def test_it_works_on_a_runner(orch, server):
    configure(orch, "[supervisor]\nlocal_slots = 0")
    orch("submit", orch.write([calls(20)]))
    runner = orch.start("runner", "--url", server.url, "-j", 1)
    orch("wait", 1)
    (pid,) = orch.words("started")
    assert orch.jobs()["c_20"]["runner"]
    runner.terminate()
    wait_for(lambda: not is_running(pid))
