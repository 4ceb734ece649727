"""The bridge to MCP servers, against a small server on the same SDK."""

import json
import os
import signal
import socket
import subprocess
import sys

import pytest
from mcp.types import Tool

from agents.harness import Asked, Refusal
from agents.mcp_tools import arguments_for
from config.settings import MASK, MCP_BRIDGE
from protocol.agents import SETTINGS_VARIABLE
from tests.support.conversation import Conversation
from tests.support.gateway import TOKEN, gateway_to
from tests.support.manual import ROOT
from tests.support.orch import PATIENCE, gate, is_running, parent_of, wait_for

SMALL = [sys.executable, "-P", str(ROOT / "tests/support/mcp_server.py")]


@pytest.fixture
def bridge(orch):
    orch.env["COLOUR"] = "green"
    return Conversation(orch, MCP_BRIDGE, {"mcp": SMALL})


@pytest.fixture
def gateway(orch):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        number = listener.fileno()
        with (
            subprocess.Popen([*SMALL, str(number)], pass_fds=[number], env=orch.env) as process,
            gateway_to(listener.getsockname()[1]) as gateway,
        ):
            try:
                yield gateway
            finally:
                process.kill()


def remote(orch, url, token=TOKEN):
    settings = {"mcp_url": url, "headers": {"Authorization": f"Bearer {token}"}}
    return Conversation(orch, MCP_BRIDGE, settings)


def test_tools_are_listed_and_called_and_the_server_ends_with_the_bridge(orch, bridge):
    add = bridge.data("_actions")[0]
    assert (add["name"], add["description"]) == ("add", "Add two numbers.")
    assert add["input_schema"]["required"] == ["a"]
    first = bridge.data("add", {"a": 2, "b": "3", "message": "add them", "prompt": "add them"})
    assert first["sum"] == 5 and bridge.data("add", {"a": 4}) == first

    assert bridge.data("say", {"message": '{"a": [1]}'}) == {"a": [1]}
    for text in ("1234e56", "[draft] tea", ""):
        assert bridge.data("say", {"message": text}) == text
    assert bridge.data("say", {"message": "see", "picture": True}) == [
        {"type": "text", "text": "see"},
        {"type": "image", "data": "AAAA", "mimeType": "image/png"},
    ]
    assert "saying 3 characters" in bridge.log.read_text()

    seen = bridge.data("surroundings")
    assert (seen["folder"], seen["COLOUR"]) == (str(orch.folder), "green")
    assert SETTINGS_VARIABLE not in seen
    bridge.finish()
    assert not is_running(first["pid"])


def test_errors_are_classed_and_leave_the_server_running(bridge):
    pid = bridge.data("add", {"a": 1})["pid"]
    for action, payload, code, words in [
        ("add", {}, 400, "'a' is a required property. add takes a, b."),
        ("add", {"a": "two"}, 400, "$.a"),
        ("add", [1], 400, "not an object"),
        ("say", {"message": "out of tea", "fail": True}, 500, "out of tea"),
        ("refuse", {"code": -32602}, 400, "refused"),
        ("refuse", {"code": -32001}, 504, "refused"),
        ("refuse", {"code": -32603}, 502, "refused"),
    ]:
        response = bridge.ask(action, payload)
        assert (response["status"], response["code"]) == ("error", code), response
        assert words in response["error"]
    unknown = bridge.ask("ad")
    assert unknown["code"] == 501 and "add" in unknown["actions"]
    assert bridge.data("add", {"a": 1})["pid"] == pid


def test_a_death_in_mid_call_costs_that_call_and_one_while_idle_costs_none(orch, bridge):
    bridge.send("wait")
    os.kill(first := orch.reach("wait"), signal.SIGKILL)
    assert bridge.receive()["code"] == 503
    os.kill(second := bridge.data("add", {"a": 1})["pid"], signal.SIGKILL)
    wait_for(lambda: not is_running(second))
    assert bridge.data("add", {"a": 1})["pid"] not in (first, second)
    assert len(orch.words("wait.started")) == 1


def test_a_busy_server_ends_when_the_bridge_is_told_to(orch, bridge):
    bridge.send("wait")
    pid = orch.reach("wait")
    bridge.terminate()
    assert bridge.wait(PATIENCE) == 128 + signal.SIGTERM
    assert not is_running(pid) and "Traceback" not in bridge.log.read_text()


def test_a_server_that_refuses_the_older_handshake_gets_the_newer_protocol(orch):
    script = r"""
        read -r line
        if [[ $line != *'"initialize"'* ]]; then { echo "$line"; cat; } | "$@"; exit; fi
        touch refused
        id=$(grep -o '"id":[0-9]*' <<< "$line")
        echo '{"jsonrpc":"2.0",'$id',"error":{"code":-32601,"message":"Method not found"}}'
        cat
    """
    bridge = Conversation(orch, MCP_BRIDGE, {"mcp": ["bash", "-c", script, "-", *SMALL]})
    assert bridge.data("add", {"a": 1})["sum"] == 2 and orch.has("refused")
    bridge.finish()


def test_a_server_that_ignores_signals_ends_when_its_bridge_is_killed(orch):
    stubborn = ["bash", "-c", f"trap '' TERM HUP; {gate('start')}"]
    orch.settings(f"[agents.a]\nmcp = {json.dumps(stubborn)}\nretry.max_attempts = 1")
    process = orch.start("call", "a", "x")
    os.kill(parent_of(pid := orch.reach("start")), signal.SIGKILL)
    orch.finish(process, 1)
    wait_for(lambda: not is_running(pid))


def test_a_server_that_is_not_installed_or_exits_says_so(orch):
    orch.settings("""
        [agents.default]
        retry.max_attempts = 1
        [agents.absent]
        mcp = ["no-such-mcp-server"]
        [agents.brief]
        mcp = ["bash", "-c", "echo no licence >&2"]
    """)
    assert '"no-such-mcp-server" cannot be started' in orch("call", "absent", "x", code=1).stderr
    assert "absent: no-such-mcp-server is not a program" in orch("doctor", code=1).stdout
    complaint = orch("call", "brief", "x", code=1).stderr
    assert "exited" in complaint and "no licence" in complaint


def test_a_cancel_ends_the_server_and_each_attempt_has_its_log(orch):
    orch.settings(f"[agents.a]\nmcp = {json.dumps(SMALL)}\nretry.max_attempts = 1")
    process = orch.start("call", "a", "wait")
    pid = orch.reach("wait")
    process.send_signal(signal.SIGINT)
    orch.finish(process, 130)
    wait_for(lambda: not is_running(pid))
    jobs = [
        {"name": text, "agent": "a", "action": "say", "payload": {"message": text}}
        for text in ("a", "bb")
    ]
    orch.json("run", orch.write(jobs), "-j", 1)
    for job in orch.jobs(2).values():
        log = orch.json("logs", job["id"], "--stderr")["text"]
        assert log == f"saying {len(job['name'])} characters\n"


def test_one_server_answers_a_workflow_and_ends_with_it(orch):
    orch.settings(f"[agents.a]\nmcp = {json.dumps(SMALL)}")
    jobs = [{"name": f"j{n}", "agent": "a", "action": "add", "payload": {"a": n}} for n in range(3)]
    orch.run(jobs, "-j", 1)
    results = [orch.json("result", job["name"]) for job in jobs]
    assert results == [{"sum": n + 1, "pid": results[0]["pid"]} for n in range(3)]
    wait_for(lambda: not is_running(results[0]["pid"]))


def test_http_statuses_are_classed_and_the_next_call_works(orch, gateway):
    bridge = remote(orch, gateway.url)
    assert bridge.data("add", {"a": 1})["sum"] == 2
    for status, code in [(403, 403), (429, 503), (500, 503), (504, 504)]:
        gateway.refusals.append((status, {"Retry-After": "7"}))
        response = bridge.ask("add", {"a": 1})
        assert (response["code"], response["retry_after_ms"]) == (code, 7000)
        assert f"HTTP {status}" in response["error"]
    assert bridge.data("add", {"a": 2})["sum"] == 3
    assert (gateway.methods.count("tools/list"), gateway.methods.count("tools/call")) == (1, 6)
    assert len(bridge.data("say", {"message": "x" * 2_000_000})) == 2_000_000
    bridge.finish()


def test_a_token_that_the_server_repeats_is_masked(orch, gateway):
    bridge = remote(orch, gateway.url)
    assert bridge.data("say", {"message": json.dumps([{"a": TOKEN}])}) == [{"a": MASK}]
    refused = remote(orch, gateway.url, "wrong-token").ask("add", {"a": 1})
    assert refused["code"] == 401 and f"{MASK} is unknown" in refused["error"]
    assert "`headers`" in refused["error"] and "-token" not in bridge.log.read_text()


def test_an_unreachable_server_is_worth_another_try(orch):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        bridge = remote(orch, f"http://127.0.0.1:{unused.getsockname()[1]}/mcp")
        assert [bridge.ask("add")["code"] for _ in range(2)] == [503, 503]
    bridge.finish()


@pytest.mark.parametrize("inner", [{"type": "nonsense"}, {"$ref": "other.json"}, {"pattern": "("}])
def test_a_schema_that_cannot_be_used_leaves_the_check_to_the_server(inner):
    tools = {"t": Tool(name="t", input_schema={"type": "object", "properties": {"a": inner}})}
    assert arguments_for(Asked("r", "t", {"a": "x", "prompt": "p"}), tools) == {"a": "x"}
    with pytest.raises(Refusal):
        arguments_for(Asked("r", "t", "x"), tools)
