"""The built-in agents' loop, which serves one request or many."""

import json
import subprocess
import sys

import pytest

from config.settings import BUILT_IN
from tests.support.conversation import Conversation

AGENT = """
import os, subprocess
from agents.harness import Payload, serve
from protocol.agents import Result

def noisy(_: Payload):
    print("from print")
    subprocess.run("echo from a child; cat", shell=True)
    return Result("text", "done")

def look(_: Payload):
    seen = [os.environ.get(name) for name in ("ORCH_JOB_ID", "LANG", "LEFT")]
    os.environ["LEFT"] = "behind"
    return Result("json", seen)

def crash(_: Payload):
    return 1 / 0

def unwritable(_: Payload):
    return Result("json", object())

serve(noisy, look, crash, unwritable)
"""


@pytest.fixture
def agent(orch):
    agent = Conversation(orch, [sys.executable, "-c", AGENT])
    yield agent
    agent.finish()


def test_what_an_action_prints_is_in_the_log_by_the_time_of_its_reply(agent):
    assert agent.data("noisy") == "done"
    assert sorted(agent.log.read_text().splitlines()) == ["from a child", "from print"]


def test_variables_last_for_one_call(agent):
    assert agent.data("look", variables={"ORCH_JOB_ID": "7", "LANG": "C"}) == ["7", "C", None]
    assert agent.data("look") == [None, "C.UTF-8", None]


def test_a_bug_or_a_bad_line_costs_one_reply(agent):
    crashed = agent.ask("crash")
    assert crashed["code"] == 500 and "ZeroDivisionError" in crashed["error"]
    assert agent.ask("unwritable")["code"] == 500
    print("\nnot JSON", file=agent.stdin, flush=True)
    assert agent.receive()["code"] == 400
    unknown = agent.ask("lok")
    assert (unknown["code"], unknown["actions"]) == (501, ["noisy", "look", "crash", "unwritable"])


@pytest.mark.parametrize("cut, code", [(0, 0), (1, 400)])
def test_a_request_may_be_written_over_several_lines(cut, code):
    request = json.dumps({"request_id": "r", "action": "_actions", "payload": {}}, indent=2)
    done = subprocess.run(
        BUILT_IN["git_agent"], input=request[: -cut or None], capture_output=True, text=True
    )
    assert json.loads(done.stdout)["code"] == code


@pytest.mark.parametrize("persistent", ["true", "false"])
def test_a_built_in_agent_works_in_both_modes(orch, persistent):
    orch.settings(f'[agents.obsidian_agent]\nvault = "{orch.folder}"\npersistent = {persistent}')
    note = {"note_name": "tea"}
    steps = [("create_note", note | {"content": "green"}), ("read_note", note)]
    jobs = [{"name": a, "agent": "obsidian_agent", "action": a, "payload": p} for a, p in steps]
    jobs[1]["depends_on"] = ["create_note"]
    orch.run(jobs)
    assert orch.json("result", "read_note") == "green"
