import json
import os
import signal
import ssl
import subprocess
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import httpx
import pytest

from orchestrator.web.server import ENDPOINTS
from tests.support.agents import configure, requests, script
from tests.support.orch import gate, is_running, wait_for
from tests.support.specs import job


def test_all_but_health_needs_the_token(server):
    with httpx.Client(base_url=server.url, trust_env=False) as stranger:
        assert stranger.get("/health").json() == {"status": "ok", "supervisor_alive": True}
        for endpoint in ENDPOINTS:
            for headers in (
                {},
                {"Authorization": "Bearer wrong"},
                {"Authorization": b"Bearer \xff"},
            ):
                response = stranger.request(endpoint.method, endpoint.path, headers=headers)
                assert response.status_code == (200 if endpoint.path == "/health" else 401)
        assert stranger.get("/api/v1/agents", params={"token": server.token}).status_code == 401
    assert server.token not in (server.orch.home / "server.log").read_text()


@pytest.mark.parametrize("header", [{"Host": "evil.example"}, {"Origin": "http://evil.example"}])
def test_a_foreign_page_is_refused_even_with_the_token(server, header):
    assert server.get("/agents", headers=header).json()["error"]["code"] == "forbidden"
    assert server.get("/agents", headers={"Origin": server.url}).status_code == 200


def test_errors_have_one_shape_and_the_right_status(server):
    answers = [
        server.post("/workflows", content="name: w\njobs: [{name: a, comand: x}]"),
        server.get("/jobs?limit=many"),
        server.get("/jobs?stauts=failed"),
        server.post("/chat", content="[" * 100_000),
        server.get("/workflows/9"),
        server.get("/nowhere"),
        server.delete("/workflows"),
    ]
    assert [answer.status_code for answer in answers] == [400] * 4 + [404, 404, 405]
    assert all(list(answer.json()["error"]) == ["code", "message", "details"] for answer in answers)
    assert 'body:2: job "a": unknown key "comand"' in answers[0].json()["error"]["message"]
    head = f"POST /api/v1/workflows HTTP/1.1\r\nHost: [::1]\r\nAuthorization: Bearer {server.token}"
    with server.raw(f"{head}\r\nContent-Length: {33 << 20}\r\n\r\n".encode()) as connection:
        assert connection.recv(99).startswith(b"HTTP/1.1 413")


def test_a_malformed_request_or_upgrade_ends_only_its_connection(server):
    for data in [
        b"\x00\xffnonsense\r\n\r\n",
        b"GET /health HTTP/1.1\r\nHost: localhost\r\nContent-Length: -1\r\n\r\n",
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + b"\xff" * 99,
        server.upgrade("/api/v1/ws").replace(b"13", b"\xe9"),
        server.upgrade("/api/v1/ws").replace(
            b"Upgrade: web", b"Sec-WebSocket-Protocol: \xe9\r\nUpgrade: web"
        ),
        server.upgrade("/api/v1/ws") + b"\xff" * 99,
        server.upgrade("/api/v1/ws?after=x"),
        server.upgrade("/elsewhere"),
    ]:
        with server.raw(data) as connection, suppress(ConnectionError):
            connection.recv(9999)
        assert server.get("/agents").status_code == 200


def test_restarting_the_server_disturbs_no_job_and_it_restarts_a_dead_supervisor(server, orch):
    server.submit([job("a", f"{gate('go')}; echo $ORCH_API_URL $TORC_API_URL")])
    shell, supervisor = orch.reach("go"), orch.supervisor()
    server.process.kill()
    server.process.wait()
    server.start()
    assert is_running(shell) and orch.supervisor() == supervisor
    os.kill(supervisor, signal.SIGKILL)
    wait_for(lambda: orch.supervisor() not in (None, supervisor))
    orch.touch("go")
    assert server.settle()["counts"] == {"completed": 1}
    assert orch("logs", 1).stdout.split() == [server.url] * 2


def test_a_supervisor_that_was_stopped_on_request_stays_so_until_there_is_work(server, orch):
    orch("supervisor", "stop")
    assert server.get(server.url + "/health").json()["supervisor_alive"] is False
    assert server.settle(server.submit([job("a")]))["complete"]


def test_sigterm_lets_a_request_in_flight_finish(server, orch):
    configure(orch)
    with ThreadPoolExecutor() as pool:
        body = {"action": "do", "payload": script({"wait_for": "go"})}
        pending = pool.submit(server.post, "/agents/a/call", json=body)
        wait_for(lambda: requests(orch))
        server.process.terminate()

        def refuses():
            with suppress(ConnectionRefusedError), server.raw(b""):
                return False
            return True

        wait_for(refuses)
        orch.touch("go")
        assert pending.result().json()["status"] == "success"
    orch.finish(server.process)


@pytest.mark.real
def test_detach_with_tls_and_a_generated_token_then_stop(orch):
    make = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=orch"
    subprocess.run(
        [*make.split(), "-addext", "subjectAltName=IP:127.0.0.1"], cwd=orch.folder, check=True
    )
    assert "--tls-cert" in orch("serve", "--detach", "--tls-cert", "absent", code=2).stderr
    found = orch.json(
        "serve", "--detach", "--port", 0, "--tls-cert", "cert.pem", "--tls-key", "key.pem"
    )
    trust = ssl.create_default_context(cafile=orch.folder / "cert.pem")
    headers = {"Authorization": f"Bearer {orch('token').stdout.strip()}"}
    assert httpx.get(
        found["url"] + "/metrics", headers=headers, verify=trust, trust_env=False
    ).is_success
    assert (orch.home / "token").stat().st_mode & 0o077 == 0
    assert "in use" in orch("serve", "--port", httpx.URL(found["url"]).port, code=2).stderr
    assert orch.json("serve", "--stop") == {"stopped": [found["pid"]]}
    assert not is_running(found["pid"]) and orch.supervisor()


@pytest.mark.real
@pytest.mark.timeout(600)
@pytest.mark.parametrize("phases", ["examples,coverage", "fuzzing"])
def test_schemathesis_finds_no_server_error(server, orch, phases):
    server.settle(server.submit([job("a"), job("b", "false")], user_data=[{"name": "d"}]))
    document = server.get("/openapi.json").json()
    assert sum(map(len, document["paths"].values())) == len(ENDPOINTS)
    del document["paths"]["/api/v1/events"]["get"]["parameters"][-1]  # `wait` only takes time.
    for name in ("RunRequest", "Schedule"):  # These are really run.
        document["components"]["schemas"][name]["properties"]["command"] = {"const": "true"}
    schemas = document["components"]["schemas"]  # So would be a workflow that fits its schema.
    schemas["WorkflowFile"] = {"type": "object", "required": ["name", "jobs"]}
    (orch.folder / "openapi.json").write_text(json.dumps(document))
    done = subprocess.run(
        [
            *(Path(sysconfig.get_path("scripts"), "schemathesis"), "run", "openapi.json"),
            *("--url", server.url, "--header", f"Authorization: Bearer {server.token}"),
            *("--checks", "not_a_server_error,response_schema_conformance", "--seed", "1"),
            *("--phases", phases, "--max-examples", "15"),
            *("--suppress-health-check", "all", "--generation-database", "none"),
        ],
        cwd=orch.folder,
        env=orch.env,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_work_that_comes_during_a_drain_gets_a_new_supervisor(server, orch):
    server.submit([job("a", gate("go"))])
    orch.reach("go")
    stop = orch.start("supervisor", "stop", "--drain")
    wait_for(lambda: orch.sql("SELECT 1 FROM lease WHERE drainer IS NOT NULL"))
    late = server.submit([job("b")])
    orch.touch("go")
    orch.finish(stop)
    assert server.settle(late)["complete"]


def test_a_sign_in_link_works_once_even_across_a_restart(orch, server):
    def sign_in(link):
        headers = {"Authorization": f"Bearer {link.partition('#ticket=')[2]}"}
        return server.post("/sessions", headers=headers).status_code

    used, unused = (orch.json("dashboard", "--no-browser")["url"] for _ in range(2))
    assert [sign_in(used), sign_in(used)] == [201, 401]
    orch("serve", "--stop")
    server.start()
    assert [sign_in(used), sign_in(unused)] == [401, 201]
