"""The Python client finds the server, and reaches it directly."""

import socket

import httpx
import pytest

from orchestrator.client import ApiError, Client
from tests.support.orch import gate, is_running
from tests.support.service import Server
from tests.support.specs import job

# A loopback address that orch does not recognize as one, so it stands for another host.
ELSEWHERE = "127.1"


@pytest.fixture
def dead_port():
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield bound.getsockname()[1]


@pytest.fixture(autouse=True)
def own_environment(orch, monkeypatch):
    for name in ("ORCH_API_URL", "ORCH_CONFIG", "ORCH_JOB_ID", "no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("ORCH_HOME", str(orch.home))


def test_it_uses_the_settings_address_without_needing_their_secrets(orch, server, monkeypatch):
    server.submit([job("a")])
    orch.settings(f'[server]\nport = {server.port}\n[[notifications]]\nurl = "{{{{ABSENT}}}}"')
    monkeypatch.setenv("ORCH_API_TOKEN", server.token)
    with Client(patience=0) as client:
        assert client.status(1).name == "test"


def test_a_failure_is_one_error_that_names_the_address(orch, dead_port):
    orch.settings(f"[server]\nport = {dead_port}")
    with Client(token="t", patience=0) as client:
        for ask in (client.agents, lambda: client.call("a", "b")):
            with pytest.raises(ApiError, match=f"127.0.0.1:{dead_port}.*orch serve") as caught:
                ask()
            assert isinstance(caught.value, httpx.ConnectError)
            assert caught.value.__suppress_context__


def test_a_job_on_a_runner_reaches_its_server_past_a_dead_proxy(orch, dead_port):
    orch.settings(f'[server]\nallowed_hosts = ["{ELSEWHERE}"]\n[supervisor]\nlocal_slots = 0')
    with Server(orch) as server:
        proxy = dict.fromkeys(("http_proxy", "ALL_PROXY"), f"http://127.0.0.1:{dead_port}")
        jobs = [job("a", "orch user-data set n 7", env=proxy, timeout_secs=30)]
        server.submit(jobs, {"cwd": str(orch.folder)}, user_data=[{"name": "n"}])
        orch.start("runner", "--url", f"http://{ELSEWHERE}:{server.port}")
        assert server.settle()["counts"] == {"completed": 1}
        assert server.get("/user_data/1").json()["data"] == 7


def test_a_job_on_a_runner_names_a_result_as_it_would_on_the_servers_host(orch):
    orch.settings("[supervisor]\nlocal_slots = 0")
    reading = "for key in 2 id:2 name:2; do orch result $key --text; done > read"
    jobs = [
        job("2", "echo named", result="text"),
        job("second", "echo numbered", result="text"),
        job("reader", reading, depends_on=["2", "second"]),
    ]
    with Server(orch) as server:
        server.submit(jobs, {"cwd": str(orch.folder)})
        orch.start("runner", "--url", server.url)
        server.settle()
    here = [orch.json("result", key) for key in ("2", "id:2", "name:2")]
    assert orch.read("read").split() == here == ["numbered", "numbered", "named"]


def test_it_pauses_resumes_and_deletes_a_workflow(orch, server):
    server.submit([job("a", gate("go"))], {"cwd": str(orch.folder)})
    orch.reach("go")
    with Client(server.url, server.token) as client:
        assert client.pause(client.latest("test").id).state == "paused"
        client.wait(1)
        client.resume(1)
        shell = orch.reach("go", 2)
        with pytest.raises(ApiError, match="still going"):
            client.delete(1)
        assert client.delete(1, force=True).name == "test" and not is_running(shell)
        assert client.latest("test") is None


def test_a_name_is_looked_up_on_the_server_that_a_command_names(orch, server, tmp_path):
    server.submit([job("a")])
    elsewhere = orch.env | {"ORCH_HOME": str(tmp_path / "other"), "ORCH_API_TOKEN": server.token}
    said = orch("runner", "--url", server.url, "--workflow", "nope", env=elsewhere, code=2).stderr
    assert 'no workflow named "nope"' in said
    following = orch.start("events", "test", "-f", "--url", server.url, env=elsewhere)
    assert "workflow 1 test: created" in following.stdout.readline()


def test_failures_run_again_but_not_a_job_whose_dependency_failed(orch, server):
    jobs = [job("a", "test -e fixed"), job("b", depends_on=["a"])]
    server.submit(jobs, {"cwd": str(orch.folder)})
    server.settle()
    refusal = server.post("/runs/2/rerun")
    assert refusal.status_code == 409
    assert refusal.json()["error"]["details"] == {"unmet_dependencies": [1]}
    assert server.post("/runs/2/rerun?force=true").status_code == 201
    orch.touch("fixed")
    with Client(server.url, server.token) as client:
        assert client.wait(client.resume(1, failed=True).id).counts == {"completed": 2}
