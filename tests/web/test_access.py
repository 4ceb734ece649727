"""Tokens, their scopes, dashboard sessions, who made a change, and CORS."""

import json
import re
import time

import httpx
import pytest
import trio
import trio_websocket

from config import passes
from orchestrator.cli.context import account_name
from orchestrator.web.server import ENDPOINTS
from tests.support.orch import PATIENCE, gate, wait_for
from tests.support.specs import job

# For each scope that a token can have, the scopes of the routes that it may use.
ALLOWED = {
    "read": {"public", "read"},
    "trigger": {"public", "read", "trigger"},
    "runner": {"public", "runner"},
    "admin": {"public", "read", "trigger", "runner", "admin"},
}
ME = f"user:{account_name()}"


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def create(orch, name, scope, *options):
    (token,) = orch("token", "create", name, "--scope", scope, *options).stdout.splitlines()
    return token


def status(server, token, path="/agents"):
    return server.get(path, headers=bearer(token)).status_code


def sign_in(server, token):
    return server.post("/sessions", headers=bearer(token)).json()["session"]


def upgrade_status(server, token, path):
    with server.raw(server.upgrade(path).replace(server.token.encode(), token.encode())) as link:
        return int(link.recv(100).split()[1])


def test_every_route_with_every_scope(orch, server):
    tokens = {scope: create(orch, scope, scope) for scope in ALLOWED} | {None: "unknown"}
    for scope, token in tokens.items():
        allowed, refusal = (ALLOWED[scope], 403) if scope else ({"public"}, 401)
        for route in ENDPOINTS:
            # A stray parameter gets 400 once the caller is admitted, so that nothing is changed.
            url = server.url + re.sub(r"{.*?}", "1", route.path) + "?stray=1"
            found = server.request(route.method, url, headers=bearer(token)).status_code
            assert found == (400 if route.scope in allowed else refusal), (scope, route.path)
        for path, needed in (("/api/v1/ws", "read"), ("/api/v1/runners/ws", "runner")):
            assert upgrade_status(server, token, path) == (101 if needed in allowed else refusal)


def test_only_admin_changes_things_or_sees_settings_output_and_data():
    lesser = [one for one in ENDPOINTS if one.scope != "admin"]
    changing = [(one.path, one.scope) for one in lesser if one.method != "GET"]
    assert changing == [("/api/v1/schedules/{name}/trigger", "trigger")]
    private = "config|settings|doctor|logs|result|diff|user_data|why|triage|prompt|profile|source"
    assert [one.path for one in lesser if re.search(private, one.path)] == []
    assert [one.path for one in lesser if one.scope == "public"] == ["/health"]


def test_read_sees_statuses_but_no_command_input_or_environment(orch, server):
    reader = bearer(create(orch, "wall", "read"))
    jobs = [job("a", "echo hush-command {word}; echo hush-error >&2; false")]
    keys = {"inputs": {"word": {"type": "string"}}, "env": {"KEY": "hush-env"}}
    server.submit(jobs, {"input": "word=hush-input"}, user_data=[{"data": "hush-data"}], **keys)
    server.settle()
    schedule = {"name": "1", "every": "1h", "command": "echo hush-schedule", "paused": True}
    assert server.post("/schedules", json=schedule).status_code == 201
    for route in (one for one in ENDPOINTS if one.scope == "read"):
        answer = server.get(server.url + re.sub(r"{.*?}", "1", route.path), headers=reader)
        assert answer.status_code < 500 and "hush" not in answer.text, route.path
    assert server.get("/jobs/1", headers=reader).json()["status"] == "failed"
    assert "hush-input" in server.get("/jobs/1").json()["command"]
    assert server.get("/runs?search=hush", headers=reader).status_code == 403


def test_a_trigger_token_fires_a_schedule_with_inputs_and_is_named_for_it(orch, server):
    file = orch.write([job("a", "echo {word} > said")], inputs={"word": {"default": "none"}})
    schedule = {"name": "s", "every": "1h", "workflow": str(orch.folder / file), "paused": True}
    assert server.post("/schedules", json=schedule).status_code == 201
    hook, body = bearer(create(orch, "hook", "trigger")), {"inputs": {"word": "$(id)"}}
    fired = server.post("/schedules/s/trigger", json=body, headers=hook).json()
    server.settle(fired["workflow_id"])
    assert orch.words("said") == ["$(id)"]
    events = orch.json("events", fired["workflow_id"])
    assert (events[0]["payload"]["by"], events[-1]["payload"].get("by")) == ("token:hook", None)


def test_a_token_is_shown_once_and_ends_when_rotated_revoked_or_expired(orch, server):
    first = create(orch, "ci", "read", "--expires", "30d")
    (listed,) = orch.json("token", "list")
    assert (listed["name"], listed["scope"], listed["created_by"]) == ("ci", "read", ME)
    assert status(server, first) == 200
    second = orch.json("token", "rotate", "ci")
    assert second["expires_at"] > listed["expires_at"]
    assert [status(server, one) for one in (first, second["token"])] == [401, 200]
    assert status(server, second["token"], "/config") == 403
    files = [path.read_bytes() for path in orch.home.rglob("*") if path.is_file()]
    assert not any(one.encode() in data for one in (first, second["token"]) for data in files)
    orch("token", "revoke", "ci")
    assert status(server, second["token"]) == 401 and orch.json("token", "list") == []
    brief = create(orch, "ci", "read", "--expires", "1s")
    wait_for(lambda: status(server, brief) == 401)
    assert "expired" in orch("token", "list").stdout


def test_bad_requests_for_tokens_are_explained_and_store_nothing(orch):
    token = create(orch, "taken", "read")
    for words, said in (
        (("create", "taken", "--scope", "admin"), "already a token"),
        (("create", "a b", "--scope", "read"), "cannot name"),
        (("create", "main", "--scope", "read"), "Choose another"),
        (("create", "x", "--scope", "read", "--expires", "0s"), "above zero"),
        (("create", "x", "--scope", "read", "--expires", "9999999999d"), "100 years"),
        (("revoke", "takem"), "taken"),
        (("revoke", token), "not its name"),
        (("revoke", "main"), "orch token rotate"),
        (("revoke",), "--sessions"),
    ):
        told = orch("token", *words, code=2).stderr
        assert said in told and token not in told
    assert [(one["name"], one["scope"]) for one in orch.json("token", "list")] == [
        ("taken", "read")
    ]


@pytest.mark.trio
@pytest.mark.parametrize("ending", ["revoke", "rotate", "expire"])
async def test_an_open_websocket_closes_with_its_token(orch, server, ending):
    token = create(orch, "wall", "read", *(["--expires", "5s"] if ending == "expire" else []))
    async with server.websocket(extra_headers=list(bearer(token).items())) as websocket:
        if ending != "expire":
            orch("token", ending, "wall")
            server.submit([job("late")])
        with trio.fail_after(PATIENCE), pytest.raises(trio_websocket.ConnectionClosed) as closed:
            await websocket.get_message()
    assert closed.value.reason.code == 1008


def test_rotating_the_main_token_ends_it_and_the_sessions_but_no_named_token(orch):
    named, old = create(orch, "wall", "read"), orch("token").stdout.strip()
    # A named token in the environment is for clients, and must not become the server's own.
    url = orch.json("serve", "--detach", "--port", 0, env=orch.env | {"ORCH_API_TOKEN": named})[
        "url"
    ]
    with httpx.Client(base_url=f"{url}/api/v1", trust_env=False) as client:
        session = sign_in(client, old)
        new = orch("token", "rotate").stdout.strip()
        assert new == orch("token").stdout.strip()
        found = [status(client, one, "/config") for one in (old, session, named, new)]
        assert found == [401, 401, 403, 200]
        ticket = orch.json("dashboard", "--no-browser")["url"].partition("#ticket=")[2]
        assert status(client, sign_in(client, ticket)) == 200


def test_a_main_token_from_the_environment_is_not_said_to_be_rotated(orch, server):
    assert "ORCH_API_TOKEN is set" in orch("token", "rotate", code=2).stderr
    del orch.env["ORCH_API_TOKEN"]
    assert "running server" in orch("token", "rotate", code=2).stderr


def test_a_session_ends_by_name_by_signing_out_or_with_its_token(orch, server):
    admin = create(orch, "ada", "admin")
    by_name, leaving, kept, of_ada = (sign_in(server, one) for one in [server.token] * 3 + [admin])
    listed = [one for one in orch.json("token", "list") if one["kind"] == "session"]
    assert [one["created_by"] for one in listed] == ["token:main"] * 3 + ["token:ada"]
    orch("token", "revoke", listed[0]["name"])
    assert server.delete("/sessions/current", headers=bearer(leaving)).status_code == 200
    orch("token", "revoke", "ada")
    found = [status(server, one) for one in (by_name, leaving, of_ada, kept)]
    assert found == [401, 401, 401, 200]
    assert server.post("/sessions", headers=bearer(kept)).status_code == 401
    assert server.delete("/sessions/current").status_code == 400


def test_a_session_of_an_earlier_release_works_until_it_is_revoked(orch, server):
    used, unused = (passes.issue(server.token, "session", time.time()) for _ in range(2))
    assert status(server, used, "/config") == 200
    assert len(orch.json("token", "revoke", "--sessions")["revoked"]) == 1
    found = [status(server, one) for one in (used, unused, sign_in(server, server.token))]
    assert found == [401, 401, 200]


def test_events_say_who_made_a_change_even_when_its_effect_comes_later(orch, server):
    ada = bearer(create(orch, "ada", "admin"))
    server.submit([job("a", gate("go")), job("b", depends_on=["a"])], user_data=[{"name": "d"}])
    orch.reach("go")
    orch("user-data", "set", 1, 7)
    server.post("/jobs/1/cancel", headers=ada)
    server.settle()
    events = [one["payload"] for one in server.get("/events").json()]
    of_a = {one["status"]: one.get("by") for one in events if one.get("name") == "a"}
    assert of_a == {
        "ready": "token:main",
        "pending": None,
        "running": None,
        "canceled": "token:ada",
    }
    assert {"name": "ada", "status": "added", "by": ME} in events
    assert f"set user data 1 of workflow 1 (by {ME})" in orch("events").stdout


def test_what_a_supervisor_does_inside_orch_run_is_not_put_down_to_the_user(orch):
    orch.run([job("a")])
    authors = {e["payload"]["status"]: e["payload"].get("by") for e in orch.json("events")}
    assert (authors["ready"], authors["completed"], authors["done"]) == (ME, None, None)


def test_only_an_allowed_origin_gets_cors(orch, server):
    page = "http://status.example"
    orch.settings(f"[server]\nallowed_origins = {json.dumps([page])}")
    asking = {
        "Access-Control-Request-Method": "GET",
        "Access-Control-Request-Headers": "authorization",
    }
    with httpx.Client(base_url=server.base_url, trust_env=False) as browser:
        wait_for(lambda: browser.options("/agents", headers=asking | {"Origin": page}).is_success)
        answers = [
            browser.options("/agents", headers=asking | {"Origin": page}),
            browser.get("/agents", headers={"Origin": page}),
            server.get("/agents", headers={"Origin": page}),
            browser.options("/agents", headers=asking | {"Origin": "http://other.example"}),
        ]
    found = [(one.status_code, one.headers.get("access-control-allow-origin")) for one in answers]
    assert found == [(200, page), (401, page), (200, page), (403, None)]
    assert not any("access-control-allow-credentials" in one.headers for one in answers)
