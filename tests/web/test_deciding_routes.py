"""Inputs, approvals, `after`, `no_cache` and `force` work over HTTP and in the client."""

import pytest

from orchestrator.client import ApiError, Client
from tests.support.orch import gate
from tests.support.specs import job

SPEC = {
    "name": "test",
    "inputs": {"n": {"type": "integer"}, "text": {"default": "plain"}},
    "jobs": [job("a", "echo {n} {text}", result="text")],
}
ASKING = [{"name": name, "approval": f"{name}?"} for name in ("one", "two")]


@pytest.fixture
def client(server):
    with Client(server.url, server.token) as client:
        yield client


def test_inputs_come_in_the_query_or_beside_the_spec(server):
    def command(body, *pairs):
        reply = server.post("/validate", json=body, params={"input": pairs})
        return reply.json()["jobs"][0]["command"]

    assert command(SPEC, "n=1", "text=a,b=c") == "echo 1 a,b=c"
    assert command({"spec": SPEC, "inputs": {"n": 2}}, "text=x") == "echo 2 x"
    for body, pairs, said in (
        (SPEC, [], '"n"'),
        ({"spec": SPEC, "inputs": {"n": "many"}}, [], "many"),
        ({"spec": SPEC, "inputs": [1]}, [], "not an object"),
        ({"spec": SPEC, "input": {"n": 1}}, [], "unknown field `input`"),
        ({"spec": SPEC, "inputs": {"n": 1}}, ["n=2"], "in the query and the body"),
    ):
        reply = server.post("/workflows", json=body, params={"input": pairs})
        assert reply.status_code == 400 and said in reply.json()["error"]["message"]
    assert server.get("/workflows").json() == []


def test_the_client_sends_inputs_and_reinitialize_keeps_them(server, client, orch):
    file = orch.folder / "w.yaml"
    file.write_text("name: w\ninputs: {n: {type: integer}}\njobs: [{name: a, command: 'seq {n}'}]")
    assert client.wait(client.submit(SPEC, cwd=orch.folder, inputs={"n": 1}).id).complete
    assert client.result(1).data == "1 plain"
    assert client.wait(client.submit(file, cwd=orch.folder, inputs={"n": 2}).id).inputs == {"n": 2}
    reply = server.post("/workflows/2/reinitialize", json=SPEC, params={"input": "text=new"})
    assert reply.status_code == 200, reply.text
    assert client.status(2).inputs == {"n": 2, "text": "new"}


def test_approvals_are_listed_and_answered_once(server, client):
    assert client.wait(server.submit(ASKING)).awaiting_approval == 2
    assert [one.note for one in client.approvals(1)] == ["one?", "two?"]
    assert server.post("/jobs/1/approve").json()["status"] == "completed"
    assert client.result(1).data["by"] == "api"
    rejected = client.reject(2, "Too few rows", by="ada")
    assert rejected.status == "failed" and "ada" in rejected.note
    with pytest.raises(ApiError) as caught:
        client.approve(2)
    assert caught.value.status == 409
    assert client.approvals() == [] and server.post("/jobs/9/reject").status_code == 404


def test_after_no_cache_and_force(server, client, orch):
    cached = {"name": "c", "jobs": [job("a", "echo x >> runs", cache=True)]}
    client.wait(client.submit(cached, cwd=orch.folder).id)
    server.submit([job("a", gate("go")), job("z", "touch z", depends_on=["a"], always=True)])
    orch.reach("go")
    assert client.submit(cached, cwd=orch.folder, after=2, no_cache=True).after == 2
    client.cancel(2, force=True)
    assert client.wait(3).cached == 0
    assert orch.words("runs") == ["x", "x"] and not orch.has("z")
    query = {"start": False, "after": 1}
    assert server.post("/workflows", json=cached, params=query).status_code == 400
