"""Health checks, fallbacks and pauses, through the real command and the real server."""

import os
import signal
from pathlib import Path

import pytest

from config.loading import parse_settings
from orchestrator.client import Client
from protocol.errors import InvalidInput
from tests.agents import test_persistent
from tests.support.agents import SCRIPTED, agent_job, call, configure, health, requests, script
from tests.support.orch import gate, wait_for

FRAGILE = "retry.max_attempts = 1\ncircuit_breaker = { failure_threshold = 1, cooldown_ms = 0 }\n"
WITH_B = f"retry.max_attempts = 1\nfallback = 'b'\n[agents.b]\ncommand = {SCRIPTED}\n"


def test_a_call_after_the_cooldown_waits_for_the_action_that_checks_its_agent(orch):
    configure(orch, FRAGILE.replace("= 0", "= 300") + "health_check = 'ping'")
    call(orch, script(500), code=1)
    wait_for(
        lambda: orch.sql("SELECT julianday(circuit_open_until) < julianday() FROM agent_health")[0][
            0
        ]
    )
    assert call(orch, {"data": 7})["output"] == 7
    assert [one["action"] for one in requests(orch)] == ["do", "ping", "do"]
    assert len(orch.json("list", "--all")) == 2


def test_a_persistent_agent_answers_a_check(orch):
    test_persistent.configure(
        orch, "health_check = 'ping'\ncircuit_breaker = { failure_threshold = 1, cooldown_ms = 0 }"
    )
    assert orch.run([agent_job("t", {"crash": True})])["t"]["attempt_id"] == 2
    assert (health(orch)["health"], health(orch)["recent_calls"]) == ("healthy", 2)


def test_a_check_survives_its_supervisor_and_its_secret_is_not_stored(orch):
    orch.env["DB_TOKEN"] = "hunter2222"
    check = f"cd {orch.folder}; echo {{{{DB_TOKEN}}}} > seen; {gate('up')}"
    orch.settings(
        f"[circuits.db]\nfailure_threshold = 1\ncooldown_ms = 0\nhealth_check = '{check}'"
    )
    jobs = [{"name": "j", "command": "test -e up", "circuit": "db", "retries": 1}]
    run = orch.start("run", orch.write(jobs))
    orch.reach("up")
    os.kill(orch.supervisor(), signal.SIGKILL)
    run.wait()
    assert "waits for its health check" in orch.json("why", "j")["reason"]
    assert len(orch.json("list")) == len(orch.json("history")) == 1
    assert not any(b"hunter2222" in file.read_bytes() for file in orch.home.glob("orch.db*"))
    orch.touch("up")
    orch("run", 1)
    assert orch.words("seen") == ["hunter2222"] and len(orch.words("up.started")) == 1
    assert health(orch, "db")["health"] == "healthy"


def test_a_profile_has_a_health_check_that_gets_its_variables(orch):
    check = 'touch "$FLAG"'
    options = "--failure-rate", 0.5, "--window", 1, "--cooldown", 0.1, "--health-check", check
    flag = f"FLAG={orch.folder / 'up'}"
    orch("profile", "add", "p", "--command", "test -e up", "--env", flag, *options)
    orch("exec", "--profile", "p", "--text", "hi")
    assert (health(orch, "p")["recent_calls"], health(orch, "p")["failure_rate"]) == (1, 0)
    assert "failure_rate" in orch("profile", "edit", "p", "--failure-rate", 2, code=2).stderr


def test_a_direct_call_falls_back_once_its_retries_are_spent(orch):
    configure(orch, WITH_B)
    answer = call(orch, script(500, 0, data=7))
    assert answer["output"] == 7
    assert [one["tool"] for one in requests(orch)] == ["a", "b"]
    assert orch.json("plan", answer["plan_id"])["tasks"][0]["agent_id"] == "b"
    assert health(orch)["last_error"] == "it went wrong"


def test_a_direct_call_keeps_its_own_error_if_no_fallback_can_take_it(orch):
    configure(orch, WITH_B)
    orch("agents", "pause", "b")
    assert call(orch, script(500), code=1)["error"]["message"] == "it went wrong"


def test_a_job_of_a_paused_agent_falls_back_and_reinitialize_leaves_it_done(orch):
    configure(orch, WITH_B)
    orch("agents", "pause", "a", "--for", "1h")
    assert orch.run([agent_job("t")])["t"]["agent"] == "b"
    orch("reinitialize", 1)
    assert (orch.jobs()["t"]["status"], orch.jobs()["t"]["agent"]) == ("completed", "b")


def test_a_pause_is_explained_and_lasts_until_a_reset(orch):
    configure(orch)
    assert orch.json("agents", "pause", "a")["paused"]
    assert "a reset" in orch("agents").stdout
    assert call(orch, code=1)["error"]["code"] == "agent_unavailable"
    run = orch.start("run", orch.write([agent_job("t")]))
    wait_for(lambda: any("is paused" in (one["stalled"] or "") for one in orch.json("list")))
    assert "paused until it is reset" in orch.json("why", "t")["reason"]
    assert not orch.json("agents", "reset", "a")["paused"]
    orch.finish(run)
    assert "no agent or circuit" in orch("agents", "pause", "nobody", code=2).stderr


def test_the_server_pauses_and_shows_the_figures(orch, server):
    configure(orch, "retry.max_attempts = 1")
    call(orch, script(500), code=1)
    with Client(server.url, token=server.token) as client:
        assert client.pause_agent("a", 60).paused
        metrics = server.get(f"{server.url}/metrics").text
        assert client.reset_agent("a").recent_calls == 0
    assert server.post("/agents/a/pause").json()["paused"]
    refused = server.post("/agents/a/pause", json={"duration_secs": -1})
    assert refused.json()["error"]["code"] == "validation_failed"
    for figure in ("recent_calls", "failure_rate", "paused"):
        assert f'orch_circuit_{figure}{{name="a"}} 1.0' in metrics
    assert 'orch_circuit_latency_seconds{name="a",quantile="0.95"}' in metrics
    assert 'orch_circuit_last_error_info{error="it went wrong",name="a"} 1.0' in metrics


def parsed(text):
    return parse_settings(f"[agents.a]\ncommand = ['x']\n{text}", Path("config.toml"), {})


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("fallback = ['git_agnet']", "git_agent"),
        ("fallback = ['a']", "itself"),
        ("fallback = ['git_agent', 'git_agent']", "twice"),
        ("health_check = 'curl -f host'", "command ="),
        ("health_check = {}", 'either "command" or "action"'),
        ("health_check = 5", "a table"),
        ("health_check = 'a'\ncircuit_breaker.health_check = 'b'", "Keep one"),
        ("circuit_breaker.failure_rate = 50", "<= 1"),
        ("[circuits.db]\nhealth_check.action = 'ping'", "only an agent"),
        ("[circuits.db]\nhealth_check = ' '", "command"),
        ("[circuits.'runner:local']\nhealth_check = 'true'", "own circuits"),
    ],
)
def test_bad_settings_are_refused(text, complaint):
    with pytest.raises(InvalidInput, match=complaint):
        parsed(text)


def test_the_ways_to_write_a_check_and_a_default_fallback():
    settings = parsed(
        "health_check = ['./up', '-q']\n[circuits.db]\nhealth_check = 'up -q'\n"
        "[agents.default]\nfallback = ['a']\nhealth_check = { action = 'ping', payload.n = 1 }"
    )
    assert settings.gate("a").health_check.command == ("./up", "-q")
    assert settings.gate("db").health_check.command == ("bash", "-c", "up -q")
    assert settings.gate("git_agent").health_check.payload == {"n": 1}
    assert settings.gate("git_agent") in {settings.gate("obsidian_agent")}
    assert (settings.agents["a"].fallback, settings.agents["git_agent"].fallback) == ((), ("a",))
