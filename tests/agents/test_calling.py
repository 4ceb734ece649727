import json
import signal
import subprocess
import uuid
from datetime import datetime

import pytest

from tests.support.agents import QUICK, agent_job, call, configure, health, requests, script
from tests.support.orch import gate, wait_for
from tests.support.specs import handler, job, sweep

FRAGILE = """
    retry.max_attempts = 1
    circuit_breaker = { failure_threshold = 2, cooldown_ms = 600000 }
"""


def test_a_call_is_retried_and_all_of_it_is_stored(orch):
    configure(orch)
    answer = call(orch, script(500, 504, 0, data={"n": "é"}))
    first, *later = requests(orch)
    assert answer == {
        "api_version": "v1",
        "correlation_id": first["correlation_id"],
        "status": "success",
        "plan_id": first["plan_id"],
        "output": {"n": "é"},
        "error": None,
        "agent_id": "a",
        "workflow_id": 1,
        "usage": None,
    }
    assert (first["api_version"], first["tool"], first["action"]) == ("v1", "a", "do")
    assert all(uuid.UUID(first[f"{key}_id"]) for key in ("request", "plan", "task", "correlation"))
    assert [(r["task_id"], r["request_id"] != first["request_id"]) for r in later] == [
        (first["task_id"], True)
    ] * 2
    plan = orch.json("plan", answer["plan_id"])
    assert plan["history"] == ["draft", "pending", "running", "succeeded"]
    (task,) = plan["tasks"]
    assert task["history"] == ["queued", "dispatched", "in_progress", *["retried"] * 2, "succeeded"]
    assert (task["agent_id"], task["last_error"]["code"]) == ("a", "timeout")
    assert health(orch)["consecutive_failures"] == 0 and health(orch)["last_success_at"]


@pytest.mark.parametrize(
    ("command", "code", "kind"),
    [
        ('["./absent"]', "execution_failed", "io"),
        ('["sleep", "600"]', "timeout", "timeout"),
        ('["yes"]', "execution_failed", "backend_failure"),
        ('["true"]', "execution_failed", "backend_failure"),
        ('["sh", "-c", "kill -9 $$"]', "execution_failed", "backend_failure"),
        (r"""["printf", '\377']""", "execution_failed", "backend_failure"),
    ],
)
def test_an_agent_that_misbehaves_and_never_reads_harms_nothing(orch, command, code, kind):
    configure(orch, f"timeout_secs = {0.3 if code == 'timeout' else 50}\n{QUICK}", command)
    large = json.dumps({"data": "x" * 2_000_000})
    error = orch.json("call", "a", "do", "--payload", "-", input=large, code=1)["error"]
    assert (error["code"], error["details"]["class"], error["details"]["attempts"]) == (
        code,
        kind,
        3,
    )
    (letter,) = orch.json("dead-letters")
    assert letter["history"][-1] == "dead_lettered"


def test_an_open_circuit_refuses_at_once_survives_restarts_and_can_be_reset(orch):
    configure(orch, FRAGILE)
    for _ in range(2):
        call(orch, script(500), code=1)
    answer = call(orch, code=1)
    assert answer["error"]["code"] == "agent_unavailable"
    assert (
        answer["error"]["message"] == "Agent 'a' is temporarily unavailable due to recent failures."
    )
    assert orch.json("plan", answer["plan_id"])["status"] == "failed"
    assert len(requests(orch)) == len(orch.json("dead-letters")) == 2
    ((name, state, failures, failed, succeeded, until),) = orch.sql("SELECT * FROM agent_health")
    assert (name, state, failures, succeeded) == ("a", "unhealthy", 2, None)
    assert (
        round((datetime.fromisoformat(until) - datetime.fromisoformat(failed)).total_seconds())
        == 600
    )
    assert orch.json("agents", "reset", "a")["health"] == "healthy"
    assert call(orch)["status"] == "success"


def test_after_the_cooldown_one_call_probes_and_the_others_are_refused(orch):
    configure(orch, QUICK + "\ncircuit_breaker = { failure_threshold = 1, cooldown_ms = 1 }")
    call(orch, script(400), code=1)
    payload = json.dumps(script({"wait_for": "go", "code": 500}))
    probe = orch.start("call", "a", "do", "--payload", payload)
    wait_for(lambda: len(requests(orch)) == 2)
    assert call(orch, code=1)["error"]["code"] == "agent_unavailable"
    orch.touch("go")
    orch.finish(probe, 1)
    assert (len(requests(orch)), health(orch)["consecutive_failures"]) == (2, 2)


def test_ctrl_c_cancels_the_plan(orch):
    configure(orch)
    payload = json.dumps(script({"wait_for": "never"}))
    caller = orch.start("call", "a", "do", "--json", "--payload", payload)
    wait_for(lambda: requests(orch))
    caller.send_signal(signal.SIGINT)
    plan = orch.json("plan", json.loads(orch.finish(caller, 130).stdout)["plan_id"])
    assert (plan["status"], health(orch)["health"]) == ("cancelled", "healthy")


def test_a_call_survives_kill_9_of_its_caller(orch):
    configure(orch)
    caller = orch.start(
        "call", "a", "do", "--payload", json.dumps(script({"wait_for": "go"}, data=7))
    )
    wait_for(lambda: requests(orch))
    caller.kill()
    orch.touch("go")
    orch("run", 1)
    assert (orch.json("result", 1), len(requests(orch))) == (7, 1)


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        (["call", "git_agnet", "x"], "validation_failed"),
        (["call", "git_agent", " "], "validation_failed"),
        (["call", "git_agent", "x", "--payload", "{oops"], "validation_failed"),
        (["ask", " "], "validation_failed"),
        (["ask", "write a poem"], "planning_failed"),
    ],
)
def test_a_bad_request_is_answered_in_the_same_shape_and_stores_nothing(orch, arguments, code):
    answer = orch.json(*arguments, code=2)
    assert (answer["status"], answer["plan_id"], answer["error"]["code"]) == ("error", None, code)
    assert orch.json("list", "--all") == []


def test_ask_follows_the_rules(orch):
    configure(
        orch,
        """
        [[planner.rules]]
        regex = 'deploy (?P<data>\\w+)'
        agent = "a"
        action = "deploy"
    """,
    )
    assert orch("ask", "please deploy web now").stdout == "web\n"
    assert requests(orch)[0]["action"] == "deploy"


def test_dependants_read_an_agent_jobs_result(orch):
    configure(orch)
    jobs = [
        agent_job("fetch_{i}", {"data": "row {i}"}, parameters={"i": "1:2"}),
        agent_job("sum", {"data": [3]}, depends_on_regexes=["fetch"], output_user_data=["total"]),
        job("show", "orch result fetch_2 --text; orch user-data get ${user_data.input.total}"),
    ]
    orch.run(jobs, user_data=[{"name": "total"}])
    assert requests(orch)[-1]["context"] == {"results": {"fetch_1": "row 1", "fetch_2": "row 2"}}
    assert orch("logs", "show").stdout == "row 2\n[3]\n"


def test_a_workflow_with_an_unknown_agent_is_refused_before_it_starts(orch):
    assert 'no agent "a"' in orch("run", orch.write([agent_job("t")]), code=2).stderr


def test_requeue_runs_a_dead_letter_again_and_what_was_canceled_with_it(orch):
    configure(orch)
    jobs = [agent_job("t", script(404, 0)), job("b", depends_on=["t"]), job("c", depends_on=["b"])]
    orch.run(jobs, code=1)
    (letter,) = orch.json("dead-letters")
    assert orch.json("dead-letters", "requeue", letter["id"])[0]["status"] == "succeeded"
    assert orch.json("status", 1)["counts"] == {"completed": 3}
    assert orch.json("plan", letter["plan_id"])["status"] == "succeeded"
    assert "Only a dead letter" in orch("dead-letters", "requeue", letter["id"], code=2).stderr


def test_secrets_reach_the_agent_and_never_the_home_folder(orch):
    orch.env["THE_KEY"] = "s3cret-value"
    configure(orch, 'env = { COMPLAINT = "refused {{THE_KEY}}" }')
    assert call(orch, script(401), code=1)["error"]["message"] == "refused ********"
    orch.run([job("a", "echo $THE_KEY > seen"), agent_job("t")])
    assert orch.words("seen") == ["s3cret-value"]
    assert not any(b"s3cret" in path.read_bytes() for path in orch.home.glob("orch.db*"))


def test_why_names_the_circuit_and_a_running_supervisor_picks_up_only_valid_edits(orch):
    configure(orch, "[circuits.db]\nfailure_threshold = 1")
    jobs = [job("j", "[ -e up ]", circuit="db", failure_handler="h")]
    jobs.append(agent_job("t", script({"env": "X"}), depends_on=["j"]))
    run = orch.start("run", orch.write(jobs, **handler({"exit_codes": [1]})))
    wait_for(
        lambda: (
            "the circuit db is open" in orch.finish(orch.start("why", "j")).stdout
            if orch.json("list")
            else None
        )
    )
    configure(orch, "env.X = 'new'")
    assert health(orch, "db")["health"] == "unhealthy"
    before = orch.sql("SELECT expires_at FROM lease")
    wait_for(lambda: orch.sql("SELECT expires_at FROM lease") != before)  # A round has passed.
    configure(orch, "timeout_sec = 1")
    next(line for line in run.stderr if "Keeping the old settings" in line)
    orch.touch("up", "empty.toml")
    orch("--config", "empty.toml", "agents", "reset", "db")
    orch.finish(run)
    assert orch.json("result", "t") == "new"


def test_500_jobs_ride_out_an_outage_of_5_seconds(orch):
    configure(orch, "[circuits.service]\nfailure_threshold = 5\ncooldown_ms = 1000")
    command = "[ -e up ] || { echo >> failures; exit 1; }"
    jobs = [
        sweep("j", 500, command, circuit="service", failure_handler="h"),
    ]
    file = orch.write(jobs, **handler({"match_all_exit_codes": True, "max_retries": 3}))
    run = orch.start("run", file, "-j", 2, "--json", stderr=None)
    wait_for(lambda: orch.has("failures"))
    with pytest.raises(subprocess.TimeoutExpired):
        run.wait(5)  # The length of the outage.
    orch.touch("up")
    assert json.loads(orch.finish(run).stdout)["counts"] == {"completed": 500}
    assert 5 <= orch.read("failures").count("\n") <= 25


def test_a_call_is_refused_if_the_supervisor_goes_by_other_settings(orch):
    configure(orch)
    orch.touch("other.toml")
    orch.start("--config", "other.toml", "run", orch.write([job("a", gate("go"))]))
    orch.reach("go")
    assert "other.toml" in call(orch, code=2)["error"]["message"]


def test_a_secret_that_is_not_set_stops_only_the_agent_that_needs_it(orch):
    configure(orch, 'env.KEY = "{{ABSENT}}"')
    assert orch.run([job("a")])["a"]["status"] == "completed"
    assert "config.toml:3: agents.a.env.KEY" in call(orch, code=2)["error"]["message"]


def test_an_answer_names_the_agent_of_an_error_and_nothing_for_a_refused_request(orch):
    configure(orch)
    failed, refused = call(orch, script(404), code=1), call(orch, agent="absent", code=2)
    assert (failed["agent_id"], failed["workflow_id"]) == ("a", 1)
    assert (refused["agent_id"], refused["workflow_id"], refused["usage"]) == (None, None, None)
