"""Profiles that start a known tool, and their runs, with a stand-in for claude."""

import json
import os
import signal
import time

import pytest

from protocol.prompts import COMMAND_PRESETS
from protocol.units import format_moment
from tests.support.orch import gate, parent_of, wait_for

USAGE = {"usage": {"input_tokens": 7, "output_tokens": 3}, "total_cost_usd": 0.25}
BEGUN = {"type": "system", "subtype": "init", "session_id": "s-1"}


def says(*events):
    return "\n".join(["cat <<'END'", *map(json.dumps, events), "END", ""])


def result(text, **keys):
    ending = {"type": "result", "subtype": "success", "is_error": False, "session_id": "s-1"}
    return ending | USAGE | {"result": text} | keys


def answers(text, **keys):
    said = {"type": "assistant", "message": {"content": [{"type": "text", "text": text}]}}
    return says(BEGUN, said, result(text, **keys))


@pytest.fixture
def claude(orch):
    """Put a stand-in named `claude` first on the PATH."""
    path = orch.folder.parent / "tools" / "claude"
    path.parent.mkdir()
    orch.env["PATH"] = f"{path.parent}:{orch.env['PATH']}"

    def install(script, *options):
        path.write_text(f"#!/bin/bash\ncat > /dev/null\n{script}")
        path.chmod(0o755)
        orch("profile", "add", "claude", *options)

    return install


def ask(orch, *options, code=0):
    return orch("exec", "--profile", "claude", "--text", "go", *options, code=code)


def test_a_run_shows_its_answer_its_usage_and_its_raw_stream(orch, claude):
    claude(answers("All tidy."))
    done = ask(orch, "--check", "true")
    assert "All tidy." in done.stdout and "session_id" not in done.stdout
    expected = {"answer": "All tidy.", "session_id": "s-1", "cost_usd": 0.25, "denied": []}
    for run in (orch.json("show", 1), *orch.json("history")):
        assert run.items() >= expected.items()
        assert (run["tokens"], run["check"]["passed"]) == ({"input": 7, "output": 3}, True)
    assert "$0.25" in orch("history").stdout
    for raw in (orch("logs", 1, "--raw"), ask(orch, "--raw")):
        assert json.loads(raw.stdout.splitlines()[0]) == BEGUN


def test_the_api_gives_the_raw_stream_only_when_asked(orch, claude, server):
    claude(answers("All tidy."))
    ask(orch)
    assert "session_id" not in server.get("/jobs/1/logs").json()["text"]
    assert "session_id" in server.get("/jobs/1/logs?raw=true").json()["text"]


@pytest.mark.parametrize(("access", "remedy"), [("read", "--access edit"), ("edit", "no option")])
def test_the_closing_line_says_what_was_denied(orch, claude, access, remedy):
    denial = {"tool_name": "Write", "tool_input": {"file_path": "a.txt"}}
    claude(answers("I cannot.", permission_denials=[denial]), "--access", access)
    line = ask(orch).stderr.splitlines()[-1]
    assert "denied Write" in line and remedy in line


def test_an_answer_is_a_result_and_its_logs_can_be_deleted(orch, claude):
    claude(answers('{"n": 2}'))
    stdio = {"delete_on_success": True}
    first = {
        "name": "a",
        "profile": "claude",
        "prompt_text": "go",
        "result": "json",
        "stdio": stdio,
    }
    found = orch.run([first, {"name": "b", "command": "echo ${results.a.n} > n"}])
    assert orch.read("n") == "2\n"
    assert not os.path.exists(found["a"]["stdout"] + ".raw")


@pytest.mark.parametrize("options", [[], ["--pty"], ["--pty", "--fail-on-output", "^Error"]])
@pytest.mark.parametrize("keys", [{}, {"check": "echo checked"}])
def test_a_command_profiles_stdout_is_its_result(orch, options, keys):
    orch("profile", "add", "ai", "--command", 'echo "$PROMPT"; echo two', *options)
    orch.run([{"name": "a", "profile": "ai", "prompt_text": "one", "result": "text", **keys}])
    assert orch.json("show", "a")["answer"] == "one\ntwo"


def test_a_usage_limit_shows_its_reset_and_a_fallback_takes_the_run(orch, claude):
    reset = int(time.time()) + 7_200
    info = {"status": "rejected", "resetsAt": reset}
    limit = result("You've hit your 5-hour limit", is_error=True, api_error_status=429)
    event = {"type": "rate_limit_event", "rate_limit_info": info}
    claude(says(BEGUN, event, limit) + "exit 1", "--fallback", "spare")
    waiting = orch.start("exec", "--profile", "claude", "--text", "go")
    wait_for(lambda: [run for run in orch.json("history") if run["status"] == "retrying"])
    notes = orch.json("show", 1)["note"], orch.json("why", 1)["reason"]
    for text in (*notes, orch.json("status", 1)["stalled"]):
        assert "usage limit" in text and format_moment(reset)[:-4] in text
    orch("profile", "add", "spare", "--command", "pwd")
    done = orch.finish(waiting)
    assert done.stdout.endswith(f"{orch.folder}\n") and "spare stood in for claude" in done.stderr
    assert [run["id"] for run in orch.json("history", "--profile", "spare")] == [1]


def test_a_budget_outlasts_pruning_notifies_and_can_be_raised(orch, claude):
    hour = (12 - time.gmtime().tm_hour) % 24  # So that no midnight falls within the test.
    orch.env["TZ"] = f"NOON{-hour if hour <= 12 else 24 - hour:+}"
    orch.settings(f"""
        [[notifications]]
        command = ["sh", "-c", "cat >> {orch.folder}/heard"]
        events = ["budget_reached"]""")
    claude(answers("Done."), "--daily-budget-usd", "0.2")
    ask(orch)
    assert orch.json("prune", "--older-than", "0s")["workflows"] == [1]
    waiting = orch.start("exec", "--profile", "claude", "--text", "go")
    assert "$0.25 of its daily budget of $0.2" in waiting.stderr.readline()
    assert "daily budget" in orch.json("status", 2)["stalled"]
    orch("profile", "edit", "claude", "--daily-budget-usd", "0.3")
    orch.finish(waiting)
    assert json.loads(orch.read("heard"))["payload"]["cost_usd"] == 0.25


def test_the_report_of_a_lost_worker_is_collected(orch, claude):
    reported = 'until grep -qs s-1 "$(ls "$ORCH_HOME"/spool/*.report)"; do sleep 0.02; done'
    claude(f"{says(BEGUN)}{reported}\n{gate('tool')}\n{answers('Done.')}")
    waiting = orch.start("exec", "--profile", "claude", "--text", "go")
    worker = orch.reach("tool")
    while "orchestrator.worker" not in open(f"/proc/{worker}/cmdline").read():  # noqa: SIM115
        worker = parent_of(worker)
    os.kill(worker, signal.SIGKILL)
    orch.reach("tool", 2)
    assert orch.json("show", 1)["session_id"] == "s-1"
    orch.touch("tool")
    orch.finish(waiting)


def store_as_released(orch, name, **keys):
    orch("profile", "list")
    old = COMMAND_PRESETS[name]
    spec = {key: getattr(old, key) for key in ("name", "preset", "command", "retry_on_output")}
    orch.sql("INSERT INTO profiles VALUES (NULL, ?, 0, 0, ?)", name, json.dumps(spec | keys))


def test_an_old_preset_runs_its_command_until_it_is_given_an_access(orch, claude):
    claude('echo "$@"')
    orch("profile", "remove", "claude")
    store_as_released(orch, "claude")
    assert orch.json("profile", "edit", "claude", "--timeout", "1h")["tool"] is None
    assert ask(orch).stdout == "-p\n"
    new = orch.json("profile", "edit", "claude", "--access", "read")
    assert (new["tool"], new["retry_on_output"], new["timeout_secs"]) == ("claude", None, 3600)


def test_a_command_of_ones_own_is_never_dropped_for_an_access(orch):
    store_as_released(orch, "codex", command="codex exec --mine")
    assert "--preset" in orch("profile", "edit", "codex", "--access", "edit", code=2).stderr
    new = orch.json("profile", "edit", "codex", "--preset", "codex", "--access", "edit")
    assert (new["tool"], new["access"]) == ("codex", "edit")
    own = orch.json("profile", "edit", "codex", "--command", "mine")
    assert (own["tool"], own["access"], own["command"]) == (None, "read", "mine")
    assert own["retry_on_output"] == COMMAND_PRESETS["codex"].retry_on_output


def test_a_fetched_profile_can_be_sent_back(orch, server):
    store_as_released(orch, "codex")
    server.post("/profiles", json={"name": "claude", "access": "edit", "model": "big"})
    for old in server.get("/profiles").json():
        new = server.put(f"/profiles/{old['name']}", json=old).json()
        assert new | {"updated_at": None} == old | {"updated_at": None}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("profile add x --command y --model big", "command of its own"),
        ("profile add x --command y --daily-budget-usd 1", "reports nothing"),
        ("profile add claude --daily-budget-usd nan", "daily_budget_usd"),
        ("profile add claude --model=--yolo", "looks like a flag"),
        ("profile add claude --fallback claude", "itself"),
        ("profile add claude --fail-on-output .*", "any output"),
        ("exec --check true -- true", "goes with a profile"),
        ("schedule add s --every 1h --worktree -- true", "goes with a profile"),
    ],
)
def test_bad_options_are_refused(orch, words, message):
    assert message in orch(*words.split(), code=2).stderr


def test_a_schedule_keeps_its_check_and_drops_it_with_its_profile(orch, claude):
    claude("")
    work = "--profile", "claude", "--text", "go", "--check", "make", "--max-rounds", 2, "--worktree"
    added = orch.json("schedule", "add", "s", "--every", "1h", "--paused", *work)
    assert (added["check"], added["max_rounds"], added["worktree"]) == ("make", 2, True)
    assert orch.json("schedule", "edit", "s", "--no-worktree")["worktree"] is False
    orch("schedule", "edit", "s", "--", "true")
    assert orch.json("schedule", "show", "s")["check"] is None
