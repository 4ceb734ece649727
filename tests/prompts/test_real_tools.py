"""The pinned copies of the real AI tools, run by orch against a mock provider."""

import json
import time
from datetime import datetime

import pytest

from agents.ai_run.driver import CARRY_ON, HALF_DONE
from tests.support.confinement import Confined
from tests.support.mock_provider import TOKENS_IN, TOKENS_OUT
from tests.support.orch import wait_for

pytestmark = pytest.mark.real

TOOLS = ["claude", "codex", "gemini", "aider"]
TASK = "Tidy the garden shed."
DONE = {"say": "It is done."}
QUOTES_LIMITS = (
    "The logs say:\nYou've hit your usage limit\n[API Error: quota exceeded (Status: 429)]\n"
    "litellm.RateLimitError: slow down\nThe API provider has rate limited you."
)


@pytest.fixture
def orch(tmp_path):
    with Confined(tmp_path) as orch:
        yield orch


def write(folder, name="new.txt", **more):
    return {"write": str(folder / name), "text": "new\n", **more}


def run(orch, tool, *options, code=0):
    return orch("exec", "--profile", tool, "--text", TASK, *options, code=code)


def attempts(orch):
    return orch.json("why", 1)["attempts"]


@pytest.mark.parametrize("tool", TOOLS)
def test_an_answer_that_quotes_limits_is_a_success(orch, tool):
    orch.script({"say": QUOTES_LIMITS})
    orch("profile", "add", tool)
    assert QUOTES_LIMITS in run(orch, tool).stdout
    shown = orch.json("show", 1)
    assert shown["answer"] == QUOTES_LIMITS and shown["session_id"] and not shown["denied"]
    if tool != "aider":  # It counts the tokens by itself.
        assert shown["tokens"] == {"input": TOKENS_IN, "output": TOKENS_OUT}
        assert shown["session_id"] in orch("logs", 1, "--raw").stdout
    assert bool(shown["cost_usd"]) == (tool in ("claude", "aider"))
    (request,) = orch.requests()
    assert TASK in json.dumps(request)


@pytest.mark.parametrize("tool", TOOLS)
def test_an_edit_is_denied_until_the_profile_allows_it(orch, tool):
    orch.script(write(orch.folder), DONE)
    orch("profile", "add", tool)
    assert "--access edit" in run(orch, tool).stderr
    (denied,) = orch.json("show", 1)["denied"]
    assert "new.txt" in denied and not orch.has("new.txt")

    orch.script(write(orch.folder), DONE)
    orch("profile", "edit", tool, "--access", "edit")
    run(orch, tool)
    assert orch.read("new.txt") == "new\n" and not orch.json("show", 2)["denied"]


@pytest.mark.parametrize("tool", TOOLS)
def test_a_bad_key_fails_at_once_in_the_tools_own_words(orch, tool):
    orch.script({"error": "bad_key"})
    orch("profile", "add", tool)
    run(orch, tool, code=1)
    (attempt,) = attempts(orch)
    assert "API key" in attempt["error"]


@pytest.mark.parametrize("tool", ["claude", "codex", "gemini"])  # aider retries for 100 seconds.
def test_a_usage_limit_holds_the_run_until_the_stated_time(orch, tool):
    orch.subscribe()
    orch.script({"error": "limit", "resets_in": 7200})
    orch("profile", "add", tool, "--cooldown", "10m")
    run(orch, tool, "--detach")
    query = "SELECT circuit_open_until FROM agent_health WHERE circuit_open_until IS NOT NULL"
    ((until,),) = wait_for(lambda: orch.sql(query))
    expected = 600 if tool == "gemini" else 7200  # gemini states no time for its daily quota.
    assert datetime.fromisoformat(until).timestamp() - time.time() == pytest.approx(
        expected, abs=120
    )
    (attempt,) = attempts(orch)
    assert "usage limit" in attempt["error"]


def test_a_limit_in_mid_edit_resumes_the_session_after_the_reset(orch):
    orch.subscribe()
    limit = {"error": "limit", "resets_in": 5}
    orch.script(write(orch.folder, "a.txt"), limit, write(orch.folder, "b.txt"), DONE)
    orch("profile", "add", "claude", "--access", "edit", "--cooldown", "0.1")
    run(orch, "claude")
    assert orch.has("a.txt") and orch.has("b.txt") and len(attempts(orch)) == 2
    _, refused, resumed, _ = orch.requests()
    assert resumed["at"] >= int(refused["at"] + 5)
    conversation = json.dumps(resumed["body"]["messages"])
    assert conversation.count(TASK) == 1 and "a.txt" in conversation and CARRY_ON in conversation
    assert orch.json("show", 1)["tokens"] == {"input": 3 * TOKENS_IN, "output": 3 * TOKENS_OUT}


def test_codex_takes_over_from_claude_in_the_same_folder(orch):
    orch.subscribe()
    orch.script(write(orch.folder, "a.txt"), {"error": "limit"}, write(orch.folder, "b.txt"), DONE)
    orch("profile", "add", "codex", "--access", "edit")
    orch("profile", "add", "claude", "--access", "edit", "--fallback", "codex")
    assert "codex started afresh" in run(orch, "claude", "--check", "cat a.txt b.txt").stderr
    handed_over = json.dumps(orch.requests()[2]["body"]["input"])
    assert TASK in handed_over and HALF_DONE in handed_over


def test_a_failing_check_is_fixed_in_the_second_round_on_a_branch(orch):
    orch.inside("bash", "-c", "git init -q && git commit -q --allow-empty -m Start")
    orch.script(DONE, {"write": "new.txt", "text": "new\n"}, {"say": "Now it is."})
    orch("profile", "add", "claude", "--access", "edit")
    run(orch, "claude", "--worktree", "--check", "cat new.txt")
    shown = orch.json("show", 1)
    assert (shown["check"]["rounds"], shown["answer"]) == (2, "Now it is.")
    conversation = json.dumps(orch.requests()[1]["body"]["messages"])
    assert DONE["say"] in conversation and "new.txt: No such file" in conversation
    assert orch.inside("git", "show", f"{shown['branch']}:new.txt").stdout == "new\n"
    assert not orch.has("new.txt")


def test_a_run_outlives_its_supervisor(orch):
    orch.script(write(orch.folder), DONE | {"after": str(orch.folder / "go")})
    orch("profile", "add", "claude", "--access", "edit")
    run(orch, "claude", "--detach")
    wait_for(lambda: orch.has("go.started"))
    orch.kill_supervisor()
    orch.touch("go")
    orch("wait", 1)
    assert orch.json("show", 1)["answer"] == DONE["say"] and orch.has("new.txt")
    assert len(attempts(orch)) == 1 and len(orch.requests()) == 2
