import json
from concurrent.futures import ThreadPoolExecutor
from uuid import uuid4

import pytest
from prometheus_client.parser import text_string_to_metric_families

from orchestrator.client import ApiError, Client
from tests.support.agents import configure, requests, script
from tests.support.orch import gate, is_running
from tests.support.specs import complaining, handler, job, sweep


def test_a_yaml_workflow_runs_in_cwd_once_for_each_key(server, orch):
    (place := orch.folder / "elsewhere").mkdir()
    spec = "name: y\nenv: {A: b}\njobs: [{name: a, command: echo $A $ORCH_API_TOKEN >> ran}]"
    options = {"content": spec, "params": {"cwd": str(place)}, "headers": {"Idempotency-Key": "k"}}
    with ThreadPoolExecutor() as pool:
        answers = list(pool.map(lambda _: server.post("/workflows", **options), range(5)))
    assert {(answer.status_code, answer.json()["id"]) for answer in answers} == {(201, 1)}
    assert server.settle() == orch.json("status", 1) == server.get("/workflows").json()[0]
    assert server.get("/workflows/1/jobs").json() == orch.json("jobs", 1)
    assert server.get("/events").json() == orch.json("events")
    assert orch.words("elsewhere/ran") == ["b"]  # And not the token.


def test_jobs_are_filtered_searched_and_paged(server):
    server.settle(server.submit([sweep("a", 7), job("b", "echo 100%; false")]))
    names, query = [], {"status": "completed", "limit": 3}
    while True:
        page = server.get("/jobs", params=query).json()
        names += [one["name"] for one in page["items"]]
        if not page["next_cursor"]:
            break
        query["cursor"] = page["next_cursor"]
    assert names == [f"a_{n}" for n in range(7, 0, -1)]
    for text in ("%", "ECHO"):
        assert [
            one["id"] for one in server.get("/jobs", params={"search": text}).json()["items"]
        ] == [8]


def test_logs_are_read_by_range_and_by_tail(server):
    server.settle(server.submit([job("a", "seq 1000; echo oops >&2")]))
    assert server.get("/jobs/1/logs?offset=2&limit=4").json()["text"] == "2\n3\n"
    assert server.get("/jobs/1/logs?tail=2").json()["text"] == "999\n1000\n"
    assert server.get("/jobs/1/logs?stream=stderr").json()["text"] == "oops\n"
    assert server.get("/jobs/1/logs?attempt=2").status_code == 404
    assert server.get("/jobs/1/attempts").json()[0]["exit_code"] == 0


def test_jobs_and_workflows_are_canceled_paused_and_resumed(server, orch):
    server.submit([job("a", gate("one")), job("b", gate("two"))], {"max_parallel": 2})
    first, second = orch.reach("one"), orch.reach("two")
    server.post("/jobs/1/cancel")
    assert server.post("/workflows/1/pause").json()["state"] == "paused"
    assert server.settle()["counts"] == {"ready": 1, "canceled": 1}
    assert not is_running(first) and not is_running(second)
    server.post("/workflows/1/start")
    orch.reach("two", times=2)
    server.post("/workflows/1/cancel")
    assert server.settle()["counts"] == {"canceled": 2}


def test_a_retry_makes_four_checks_and_of_many_callers_one_wins(server):
    flaky = job("a", "((ORCH_ATTEMPT_ID > 1))", failure_handler="h")
    server.settle(
        server.submit([flaky, job("b", depends_on=["a"])], **handler({"exit_codes": [9]}))
    )
    refused = (
        "9/retry/1?max_retries=2",
        "1/retry/2?max_retries=2",
        "2/retry/1?max_retries=2",
        "1/retry/1?max_retries=1",
    )
    assert [server.post(f"/jobs/{path}").status_code for path in refused] == [404, 409, 409, 409]
    with ThreadPoolExecutor(12) as pool:
        answers = list(pool.map(server.post, ["/jobs/1/retry/1?max_retries=9"] * 12))
    (won,) = [answer.json() for answer in answers if answer.is_success]
    assert (won["status"], won["attempt_id"]) == ("ready", 2)
    assert server.settle()["counts"] == {"completed": 2}
    found = server.get(f"/failure_handlers/{won['failure_handler_id']}").json()
    assert (found["name"], json.loads(found["rules"])[0]["max_retries"]) == ("h", 3)


def test_a_running_attempt_is_stopped_before_it_is_replaced(server, orch):
    server.submit([job("a", f"trap 'sleep 0.5; exit' TERM; {gate('go')}")])
    first = orch.reach("go")
    while server.post("/jobs/1/retry/1?max_retries=2").status_code == 409:
        pass  # Until the supervisor has seen it start.
    orch.reach("go", times=2)
    assert not is_running(first)
    orch.touch("go")
    server.settle()
    assert [one["cause"] for one in server.get("/jobs/1/attempts").json()] == ["interrupted", None]


def test_agents_are_called_and_an_open_circuit_answers_503(server, orch):
    configure(
        orch,
        """
        retry.max_attempts = 1
        circuit_breaker.failure_threshold = 2
        [planner]
        default_agent = "a"
    """,
    )
    correlation = str(uuid4())
    body = {"message": "hello", "context": {"user": "u"}, "correlation_id": correlation}
    answer = server.post("/chat", json=body).json()
    assert (answer["status"], answer["correlation_id"]) == ("success", correlation)
    assert requests(orch)[0]["context"] == {"user": "u"}
    assert server.get(f"/plans/{answer['plan_id']}").json() == orch.json("plan", answer["plan_id"])
    calls = [{"action": "do", "payload": script(code, 0)} for code in (400, 500, 0)]
    answers = [server.post("/agents/a/call", json=one) for one in calls]
    assert [answer.status_code for answer in answers] == [422, 502, 503]
    assert 0 < int(answers[2].headers["Retry-After"]) <= 60
    assert server.get("/agents").json() == orch.json("agents")
    assert server.post("/agents/a/reset").json()["health"] == "healthy"
    letter = server.get("/dead_letters").json()[0]
    assert server.post(f"/dead_letters/{letter['id']}/requeue").json()["status"] == "retried"
    assert server.settle(letter["workflow_id"])["counts"] == {"completed": 1}
    assert server.post("/agents/nobody/call", json=calls[0]).status_code == 404


def test_metrics_count_jobs_attempts_retries_durations_and_circuits(server):
    jobs = [job("a"), job("b", "false", failure_handler="h", circuit="db")]
    server.settle(server.submit(jobs, **handler({"exit_codes": [1]})))
    server.post("/prune?older_than=1h")
    families = text_string_to_metric_families(server.get(server.url + "/metrics").text)
    found = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    assert found["orch_jobs", "completed"] == found["orch_jobs", "failed"] == 1
    assert (found["orch_attempts_total", "unknown"], found["orch_retries_total",]) == (3, 2)
    assert found["orch_attempt_duration_seconds_bucket", "+Inf"] == 4
    assert (found["orch_circuit_state", "db", "unhealthy"], found["orch_queue_age_seconds",]) == (
        1,
        0,
    )


def test_the_python_client(server, orch):
    configure(orch)
    with Client(server.url, server.token) as client:
        first = client.submit({"name": "w", "jobs": [job("a")]}, cwd=orch.folder)
        assert client.wait(first.id).counts == {"completed": 1}
        second = client.submit(orch.folder / orch.write([job("b", gate("go"))]), cwd=orch.folder)
        assert any(event.payload["status"] == "running" for event in client.events(0, second.id))
        with pytest.raises(TimeoutError):
            client.wait(second.id, timeout=0)
        client.cancel(second.id)
        assert client.wait(second.id).complete and client.jobs(second.id)[0].status == "canceled"
        assert client.call("a", "do", {"data": 5}).output == 5
        assert client.call("a", "do", script(400)).error.code == "execution_failed"
        with pytest.raises(ApiError, match="no workflow 99") as caught:
            client.status(99)
        assert (caught.value.status, caught.value.code) == (404, "not_found")


def test_recovery_and_triage_have_routes(server, orch):
    jobs = [job("a", complaining("EIO", 2)), job("b", "sleep 0.5", timeout_secs=0.1)]
    server.settle(server.submit(jobs, use_pending_failed=True))
    (group,) = server.get("/workflows/1/triage").json()
    verdicts = {"classifications": [{"group": group["id"], "action": "retry"}]}
    assert server.post("/workflows/1/classify", json=verdicts).json()[0]["result"] == "retried"
    assert server.post("/workflows/1/recover", json={"runtime_multiplier": 500}).json()["retried"]
    assert server.settle()["counts"] == {"completed": 2}
    assert server.get("/workflows/1/verdicts").json() == orch.json("triage", 1, "--history")
    assert server.put("/jobs/1/resources", json={"num_cpus": 2}).json()["num_cpus"] == 2
    assert server.post("/workflows/1/reinitialize").json()["run_id"] == 2
    assert len(server.post("/workflows/1/reset_status").json()["jobs"]) == 2
