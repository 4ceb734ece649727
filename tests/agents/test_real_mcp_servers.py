"""MCP servers from their makers' packages, which `make test-real` installs."""

import json
import os
import signal
import socket
import subprocess
from contextlib import contextmanager

import pytest

from config.settings import MCP_BRIDGE
from tests.support.agents import QUICK, call, health
from tests.support.conversation import Conversation
from tests.support.gateway import TOKEN, gateway_to
from tests.support.manual import ROOT, blocks
from tests.support.orch import cannot_run, gate, is_running, parent_of, wait_for

pytestmark = pytest.mark.real

PROGRAMS = ROOT / ".mcp-servers/bin"
NOON = {"source_timezone": "UTC", "time": "12:00", "target_timezone": "Asia/Tokyo"}


@pytest.fixture(autouse=True)
def installed(orch):
    if not (PROGRAMS / "mcp-server-time").exists():
        cannot_run("The MCP servers are not installed. Run `make .mcp-servers/installed`.")
    orch.env["PATH"] += f":{PROGRAMS}"


def git(orch, *arguments):
    command = ["git", "-c", "user.name=a", "-c", "user.email=a@b", *arguments]
    return subprocess.check_output(command, cwd=orch.folder, env=orch.env, text=True)


@contextmanager
def time_over_http(orch, port):
    def is_listening():
        assert process.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    command = ["mcp-proxy", "--host", "127.0.0.1", "--port", str(port), "mcp-server-time"]
    with subprocess.Popen([*command, "--pass-environment"], env=orch.env) as process:
        try:
            wait_for(is_listening)
            yield
        finally:
            process.kill()


@pytest.fixture
def port():
    """A port that stays reserved for servers that set SO_REUSEADDR, as this one does not listen."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


def test_the_time_server_works_as_the_manual_shows(orch):
    orch.settings(blocks(ROOT / "docs/how-to/mcp-agents.md", "toml")[0] + "retry.max_attempts = 1")
    assert "source_timezone time target_timezone" in orch("agents", "actions", "time").stdout
    assert call(orch, NOON, 0, "time", "convert_time")["output"]["time_difference"] == "+9.0h"
    assert health(orch, "time")["health"] == "healthy"
    for action, payload, kind, words in [
        ("convert_tim", NOON, "action_not_supported", "convert_time"),
        ("convert_time", {"time": "12:00"}, "invalid_request", "is a required property"),
        ("get_current_time", {"timezone": "Mars/Olympus"}, "backend_failure", "Mars/Olympus"),
    ]:
        error = call(orch, payload, 1, "time", action)["error"]
        assert error["details"]["class"] == kind and words in error["message"]
    assert orch.json("logs", 1, "--stderr")["text"] == ""


def test_the_git_server_is_killed_in_mid_call_and_the_retry_gets_a_new_one(orch):
    orch.settings(f'[agents.a]\nmcp = ["mcp-server-git"]\ntimeout_secs = 100\n{QUICK}')
    git(orch, "init", "-q")
    git(orch, "commit", "-qm", "first", "--allow-empty")
    git(orch, "branch", "other")
    hook = orch.folder / ".git/hooks/post-checkout"
    hook.write_text(f"#!/bin/sh\n{gate('hook')}\n")
    hook.chmod(0o755)
    payload = json.dumps({"repo_path": str(orch.folder), "branch_name": "other"})
    process = orch.start("call", "a", "git_checkout", "--payload", payload, "--json")
    os.kill(first := parent_of(parent_of(orch.reach("hook"))), signal.SIGKILL)
    second = parent_of(parent_of(orch.reach("hook", 2)))
    orch.touch("hook")
    answer = json.loads(orch.finish(process).stdout)
    assert "other" in answer["output"] and second != first
    assert git(orch, "branch", "--show-current") == "other\n"
    (task,) = orch.json("plan", answer["plan_id"])["tasks"]
    assert task["attempt_id"] == 2
    wait_for(lambda: not is_running(second))


def test_a_server_over_http_gets_its_header(orch, port):
    with time_over_http(orch, port), gateway_to(port) as gateway:
        orch.env["TIME_TOKEN"] = TOKEN
        orch.settings(f"""
            [agents.a]
            mcp_url = "{gateway.url}"
            headers.Authorization = "Bearer {{{{TIME_TOKEN}}}}"
            [agents.stranger]
            mcp_url = "{gateway.url}"
        """)
        assert call(orch, NOON, action="convert_time")["output"]["time_difference"] == "+9.0h"
        details = call(orch, NOON, 1, "stranger", "convert_time")["error"]["details"]
        assert (details["agent_code"], details["attempts"]) == (401, 1)
    files = [path for path in orch.home.rglob("*") if path.is_file()]
    assert files and not [path for path in files if TOKEN.encode() in path.read_bytes()]


def test_a_restart_of_a_server_over_http_costs_no_call(orch, port):
    bridge = Conversation(orch, MCP_BRIDGE, {"mcp_url": f"http://127.0.0.1:{port}/mcp"})
    for _ in range(2):
        with time_over_http(orch, port):
            assert bridge.data("convert_time", NOON)["time_difference"] == "+9.0h"
    assert bridge.ask("convert_time", NOON)["code"] == 503
    bridge.finish()
