"""A planner's rule that names a workflow."""

import json
import signal
import uuid

import pytest

from config.loading import parse_settings
from orchestrator.operations.agents import routing, workflow_rules
from protocol.errors import PlanningFailed
from tests.support.agents import agent_job, call, configure, requests, script
from tests.support.orch import gate
from tests.support.specs import job

RULE = """
[[planner.rules]]
regex = '^ship (?P<what>.+)'
workflow = "ship.json"
"""
ONE_SLOT = "[supervisor]\nlocal_slots = 1"
FRAGILE = "retry.max_attempts = 1\ncircuit_breaker = {failure_threshold = 1, cooldown_ms = 600000}"


def define(orch, jobs, agent="", rule="", **keys):
    configure(orch, agent + RULE + rule)
    spec = {"name": "ship", "inputs": {"what": {"type": "string"}}, "jobs": jobs, **keys}
    (orch.home / "ship.json").write_text(json.dumps(spec))


def spending(tokens, model="m"):
    usage = {"input_tokens": tokens, "output_tokens": 1}
    metadata = {"provider": "p", "model": model, "usage": usage}
    return script({"result": {"data": tokens, "metadata": metadata}})


def test_groups_are_data_and_the_last_job_in_the_file_answers(orch):
    say = "printf '%s|' {inputs.what} {inputs.to} {inputs.message}"
    jobs = [job("after", depends_on=["say"]), job("say", say, result="text")]
    inputs = {name: {"type": "string"} for name in ("what", "to", "message")}
    define(orch, jobs, rule='payload = { to = "prod" }', inputs=inputs)
    what = "$(touch hacked) 'a' {inputs.to}"
    answer = orch.json("ask", f"ship {what}")
    assert answer["output"] == f"{what}|prod|ship {what}|" and not orch.has("hacked")
    assert (answer["agent_id"], answer["workflow_id"], answer["usage"]) == (None, 1, None)
    plan = orch.json("plan", answer["plan_id"])
    assert (plan["status"], plan["tasks"]) == ("succeeded", [])
    assert plan["correlation_id"] == answer["correlation_id"]
    assert "succeeded" in orch("plan", answer["plan_id"]).stdout


def test_chat_passes_on_the_callers_ids_and_sums_the_tokens(orch, server):
    jobs = [
        agent_job("one", spending(10)),
        agent_job("odd", script({"result": {"metadata": {"usage": "lots"}}})),
        agent_job("two", spending(5, "other"), depends_on=["one"]),
    ]
    define(orch, jobs)
    body = {"message": "ship it", "correlation_id": str(uuid.uuid4()), "context": {"user": "ada"}}
    answer = server.post("/chat", json=body).json()
    assert (answer["output"], answer["agent_id"]) == (5, "a")
    assert answer["usage"] == {
        "input_tokens": 15,
        "output_tokens": 2,
        "provider": "p",
        "model": None,
    }
    seen = {(one["correlation_id"], one["plan_id"]) for one in requests(orch)}
    assert seen == {(body["correlation_id"], answer["plan_id"])}
    assert requests(orch)[0]["context"] == {"user": "ada"}
    assert {"user": "ada", "results": {"one": 10}} in [one["context"] for one in requests(orch)]


@pytest.mark.parametrize("keys", [{}, {"if": "inputs.what == 'no'", "result": "text"}])
def test_a_last_job_that_is_skipped_or_has_no_result_gives_null(orch, keys):
    define(orch, [job("first", "echo hi", result="text"), job("last", "echo ho", **keys)])
    done = orch("ask", "--json", "ship it")
    assert json.loads(done.stdout)["output"] is None and "gave no result" in done.stderr


@pytest.mark.parametrize(
    ("jobs", "said"),
    [
        ([job("bad", "exit 7"), job("last", "echo hi", result="text")], "7"),
        ([agent_job("bad", script(404)), job("last", depends_on=["bad"])], "it went wrong"),
        ([job("first"), job("bad", "exit 7", allow_failure=True)], "7"),
    ],
)
def test_a_failure_names_the_job_and_its_error(orch, jobs, said):
    define(orch, jobs)
    answer = orch.json("ask", "ship it", code=1)
    error = answer["error"]
    assert (answer["output"], error["code"], error["details"]["job"]) == (
        None,
        "execution_failed",
        "bad",
    )
    assert error["message"].startswith('Job "bad" failed: ') and said in error["message"]


@pytest.mark.parametrize(
    ("first", "waiting_for"),
    [({"name": "first", "approval": "Ship?"}, "approval"), (job("first", "exit 9"), "triage")],
)
def test_a_workflow_that_waits_for_a_person_is_no_success(orch, server, first, waiting_for):
    define(orch, [first, job("last", "echo hi", result="text")], use_pending_failed=True)
    response = server.post("/chat", json={"message": "ship it"})
    assert response.status_code == 409
    for answer in (response.json(), orch.json("ask", "ship it", code=3)):
        assert answer["error"]["details"]["waiting_for"] == waiting_for
        assert answer["status"] == "error" and waiting_for in answer["error"]["message"]


def test_ask_tells_of_an_open_circuit_and_goes_on_when_it_closes(orch):
    define(orch, [agent_job("t", {"data": "done"})], FRAGILE)
    call(orch, script(500), code=1)
    caller = orch.start("ask", "ship it")
    assert 'the circuit "a" is open' in caller.stderr.readline()
    orch("agents", "reset", "a")
    assert orch.finish(caller).stdout == "done\n"


def test_chat_answers_when_a_circuit_holds_its_workflow(orch, server):
    define(orch, [agent_job("t")], FRAGILE)
    call(orch, script(500), code=1)
    response = server.post("/chat", json={"message": "ship it"})
    answer = response.json()
    assert (response.status_code, answer["error"]["code"]) == (503, "agent_unavailable")
    orch("agents", "reset", "a")
    assert server.settle(answer["workflow_id"])["counts"] == {"completed": 1}


def test_ctrl_c_cancels_the_workflow(orch):
    define(orch, [job("slow", gate("go")), job("last", depends_on=["slow"])])
    caller = orch.start("ask", "--json", "ship it")
    orch.reach("go")
    caller.send_signal(signal.SIGINT)
    answer = json.loads(orch.finish(caller, 130).stdout)
    assert orch.json("plan", answer["plan_id"])["status"] == "cancelled"
    assert orch.json("status", 1)["counts"] == {"canceled": 2}


def settings_of(orch):
    path = orch.home / "config.toml"
    return parse_settings(path.read_text(), path, {})


@pytest.mark.parametrize(
    ("keys", "said", "status"),
    [
        (None, "cannot read it", "error"),
        ({"inputs": {"whet": "x"}}, 'Did you mean "whet"', "error"),
        ({"inputs": {"what": "x", "n": {"type": "integer"}}}, 'input "n"', "error"),
        ({"jobs": [job("a", depends_on=["absent"])]}, "absent", "warning"),
    ],
)
def test_a_broken_workflow_fails_planning_and_is_found_by_the_check(orch, keys, said, status):
    define(orch, **{"jobs": [job("a")], **(keys or {})})
    if keys is None:
        (orch.home / "ship.json").unlink()
    error = orch.json("ask", "ship it", code=2)["error"]
    assert error["code"] == "planning_failed" and said in error["message"]
    assert orch.json("list", "--all") == []
    (found,) = workflow_rules.check(settings_of(orch))
    assert found.status == status and said in found.message
    assert found.message in [
        c["message"] for c in orch.json("doctor", code=int(status == "error"))["checks"]
    ]


def test_a_workflow_that_cannot_start_here_fails_planning_and_stores_nothing(orch):
    define(orch, [agent_job("t", agent="absent")])
    assert orch.json("ask", "ship it", code=2)["error"]["code"] == "planning_failed"
    assert orch.json("list", "--all") == []


def test_a_sound_rule_passes_the_check_and_route_still_returns_only_agents(orch):
    define(orch, [job("a", "echo {inputs.what}")], inputs={"what": {"type": "date"}})
    settings = settings_of(orch)
    assert list(workflow_rules.check(settings)) == []
    assert routing.route("git status", settings)[:2] == ("git_agent", "git_status")
    with pytest.raises(PlanningFailed, match="ship"):
        routing.route("ship it", settings)


def test_a_for_each_answers_with_its_list_or_names_the_copy_that_failed(orch):
    each = job("each", "[ {item} != bad ] && echo {item}", for_each="inputs.what", result="text")
    define(orch, [each], inputs={"what": {"type": "list"}})
    assert orch.json("ask", "ship a,b")["output"] == ["a", "b"]
    details = orch.json("ask", "ship a,bad", code=1)["error"]["details"]
    assert details["job"] != "each" and details["exit_code"] == 1


def test_a_job_that_asks_lends_its_slot_to_the_workflow(orch):
    define(orch, [job("inner", "echo {inputs.what}", result="text")], rule=ONE_SLOT)
    orch.run([job("outer", "orch ask ship it > said")])
    assert orch.words("said") == ["it"]
