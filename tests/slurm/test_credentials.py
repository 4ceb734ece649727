"""What a runner, an allocation and a job on a runner are each given, and what that reaches."""

import re

import pytest

from config import credentials
from config.home import Home
from orchestrator.web.server import ENDPOINTS
from tests.support.agents import configure
from tests.support.orch import gate, is_running, wait_for
from tests.support.specs import job
from tests.web.test_access import bearer, create, status, upgrade_status

DATA = {"user_data": [{"name": "d", "data": 1}]}


@pytest.fixture
def runner(orch, server):
    configure(orch, "[supervisor]\nlocal_slots = 0")
    token = create(orch, "node", "runner")
    process = orch.start("runner", "--url", server.url, env=orch.env | {"ORCH_API_TOKEN": token})
    process.token = token
    return process


def test_a_job_reaches_only_its_own_workflow_and_only_while_it_runs(orch, server, runner):
    server.submit([job("other")], {"start": False}, **DATA)
    orch.env["COPY"] = f"Bearer {server.token}"
    look = 'env > seen; cat "$(dirname "$ORCH_RUNNER_TOKEN_FILE")"/* >> seen 2> /dev/null'
    work = f"{look}; cp $ORCH_RUNNER_TOKEN_FILE own; orch user-data set d 2 && {gate('go')}"
    orch("submit", orch.write([job("a", work)], **DATA))
    orch.reach("go")
    seen, own = orch.read("seen"), orch.read("own")
    assert server.token not in seen and runner.token not in seen
    assert f"ORCH_API_TOKEN={own}" in seen
    assert server.get("/user_data/2", headers=bearer(own)).json()["data"] == 2

    for route in (one for one in ENDPOINTS if one.scope != "public"):
        for number in (1, 2):  # Each workflow has one job and one record, with its own id.
            url = server.url + re.sub(r"{.*?}", str(number), route.path)
            query = {"stray": 1, "workflow_id": number}
            found = server.request(route.method, url, params=query, headers=bearer(own))
            assert found.status_code == (400 if route.for_jobs and number == 2 else 403), url
    for path in ("/events", "/user_data/1?workflow_id=2", "/events?workflow_id=2&workflow_id=1"):
        assert status(server, own, path) == 403
    paths = ("ws?workflow_id=2", "ws?workflow_id=1", "ws", "runners/ws")
    assert [upgrade_status(server, own, f"/api/v1/{one}") for one in paths] == [101, 403, 403, 403]
    assert status(server, own.replace("_job_2_", "_job_1_"), "/user_data/1") == 401

    orch("serve", "--stop")
    server.start()
    assert status(server, own, "/user_data/2") == 200
    orch.touch("go")
    orch("wait", 2)
    assert status(server, own, "/user_data/2") == 401


def test_a_job_still_spawns_reads_results_and_may_be_given_a_token(orch, server, runner):
    orch.write([job("child", "orch result a > result; orch user-data get d > data")], "more.json")
    jobs = [
        job("a", "echo 7 > $ORCH_RESULT_FILE; orch spawn more.json; ! orch token"),
        job("b", "echo $ORCH_API_TOKEN > given", env={"ORCH_API_TOKEN": "chosen"}),
    ]
    orch("submit", orch.write(jobs, **DATA))
    assert orch.json("wait", 1)["counts"] == {"completed": 3}
    assert [orch.words(one) for one in ("result", "data", "given")] == [["7"], ["1"], ["chosen"]]


def test_revoking_its_token_ends_a_runner_and_its_jobs(orch, server, runner):
    orch("submit", orch.write([job("a", gate("go"))]))
    shell = orch.reach("go")
    orch("token", "revoke", "node")
    told = orch.finish(runner, code=2).stderr
    assert "revoked" in told and "Traceback" not in told
    wait_for(lambda: not is_running(shell))


def test_an_allocation_is_a_runner_for_its_own_workflow_until_it_has_ended(orch, server):
    configure(orch, "[supervisor]\nlocal_slots = 0")
    for _ in range(2):
        server.submit([job("a")])
    orch.sql(
        """INSERT INTO allocations (workflow_id, scheduler, tag, state, created_at, ended_at,
            scheduler_spec, action_spec)
        VALUES (2, 's', 'recent', 'ended', 0, 1e12, '{}', '{}'),
            (2, 's', 'old', 'ended', 0, 1, '{}', '{}')"""
    )
    recent, old = (
        credentials.issue(Home(orch.home), "allocation", 2, tag) for tag in ("recent", "old")
    )
    assert (status(server, recent), status(server, old)) == (403, 401)
    orch("runner", "--url", server.url, env=orch.env | {"ORCH_API_TOKEN": recent})
    assert [orch.jobs(one)["a"]["status"] for one in (1, 2)] == ["ready", "completed"]
