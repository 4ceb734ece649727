"""Python jobs in a workflow file, and `orch.Agent`."""

import json
import sys

import pytest

from tests.support.agents import call, configure, health
from tests.support.specs import job

AGENT = """
agent = orch.Agent()

@agent.action
def add(a: int, b: int = 1) -> int:
    "Add two numbers."
    print("adding")
    if a < 0:
        raise orch.InvalidRequest("Only counts, please.")
    if a == 0 and os.environ["ORCH_ATTEMPT_ID"] == "1":
        raise KeyError("a slip")
    return a + b
"""


def test_a_file_calls_a_function_in_an_interpreter_that_has_nothing_installed(orch):
    (orch.folder / "config.py").write_text(
        "import os\ndef scale(n, by): return [n * by, os.environ['A']]"
    )
    (bare := orch.folder / "bare").write_text(f'#!/bin/sh\nexec {sys.executable} -S "$@"')
    bare.chmod(0o755)
    keys = {
        "python": "config:scale",
        "interpreter": "./bare",
        "invocation_script": "echo hi\nexport A=a",
    }
    jobs = [
        job("two", "echo 2", result="json"),
        {"name": "by_name", "args": {"n": "${results.two}", "by": 3}, **keys},
        {"name": "each", "args": ["{item}", "${results.two}"], "for_each": ["x", 5], **keys},
        {"name": "absent", "python": "nowhere:f", "interpreter": "./bare", "allow_failure": True},
    ]
    assert "No module named 'nowhere'" in orch.run(jobs)["absent"]["note"]
    assert orch.json("result", "by_name") == [6, "a"]
    assert orch.json("result", "each") == [["xx", "a"], [10, "a"]]
    orch("wait", orch.json("rerun", "by_name")["workflow_id"])
    assert orch.json("result", "by_name") == [6, "a"]


def test_a_function_runs_on_a_runner(orch, server):
    orch.settings("[supervisor]\nlocal_slots = 0")
    root = {"name": "root", "python": "math:sqrt", "args": 16, "interpreter": sys.executable}
    orch("submit", orch.write([root]))
    orch.start("runner", "--url", server.url)
    orch("wait", 1)
    assert orch.json("result", "root") == 4 and orch.jobs()["root"]["runner"]


@pytest.mark.parametrize("mode", ["false", "true"])
def test_functions_become_an_agents_actions(script, orch, mode):
    script.write(AGENT, "agent.run()")
    command = json.dumps([sys.executable, str(orch.folder / "script.py")])
    configure(orch, f"persistent = {mode}\nretry = {{ initial_backoff_ms = 10 }}", command)
    assert call(orch, {"a": 0, "b": "2"}, action="add")["output"] == 2
    assert 'Did you mean "add"' in call(orch, {}, 1, action="ad")["error"]["message"]
    assert health(orch)["health"] == "healthy"
    for payload in ({"a": -1}, {"a": "x"}):
        details = call(orch, payload, 1, action="add")["error"]["details"]
        assert (details["class"], details["attempts"]) == ("invalid_request", 1)
    orch("agents", "reset", "a")
    (listed,) = orch.json("agents", "actions", "a")
    assert (listed["description"], listed["input_schema"]["required"]) == (
        "Add two numbers.",
        ["a"],
    )


def test_a_key_is_refused_for_a_different_file(orch):
    assert orch("submit", orch.write([job("a")]), "--key", "k").stdout == "1\n"
    (orch.folder / "same.yaml").write_text("name: test\njobs: [{name: a, command: 'true'}]  # same")
    assert orch("submit", "same.yaml", "--key", "k").stdout == "1\n"
    refused = orch("submit", orch.write([job("b")]), "--key", "k", code=2)
    assert "belongs to workflow 1" in refused.stderr


def test_an_action_does_not_see_the_variables_of_an_earlier_request(script):
    main = """
    def memory():
        return os.environ.get("ORCH_MEMORY_BYTES")

    agent = orch.Agent(memory)
    for variables in ({"ORCH_MEMORY_BYTES": "1"}, {}):
        print(agent.answer({"action": "memory", "variables": variables})["result"]["data"])
    """
    assert script("", main) == "1\nNone\n"
