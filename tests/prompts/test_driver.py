"""The driver of AI runs, with tools that replay shortened recordings of the real ones."""

import json
import os
import signal
import subprocess
import sys
import time
from datetime import UTC, datetime
from pathlib import Path

import pytest

from agents.ai_run.driver import CARRY_ON, HALF_DONE
from tests.support.orch import PATIENCE, gate, is_running, wait_for

ANSWER = "Hello.\nYou've hit your usage limit"
TASK = "Tidy the shed."
REPLAY = """#!/bin/bash
n=$(($(cat calls 2>/dev/null) + 1)); echo $n > calls
echo "$*" > $n.arguments
[[ $0 = *aider ]] || cat > $n.prompt
cat $n.stdout; cat $n.stderr >&2; source $n.ending
"""


def recorded(tool, name):
    return json.loads((Path(__file__).parent / "streams" / f"{tool}.json").read_text())[name]


def reworded(recording, old, new):
    text = json.dumps(recording)
    assert old in text
    return json.loads(text.replace(old, new))


class Run:
    """One AI run, whose attempts the test starts by hand."""

    def __init__(self, folder):
        self.folder = folder
        self.replays = 0
        (folder / "bin").mkdir()
        (folder / "task").write_text(TASK)

    def replay(self, tool, recording, then=""):
        """Add what the next call of a tool prints."""
        if isinstance(recording, str):
            recording = recorded(tool, recording)
        (self.folder / "bin" / tool).write_text(REPLAY)
        (self.folder / "bin" / tool).chmod(0o755)
        self.replays += 1
        for name in ("stdout", "stderr"):
            lines = [one if isinstance(one, str) else json.dumps(one) for one in recording[name]]
            (self.folder / f"{self.replays}.{name}").write_text("".join(f"{x}\n" for x in lines))
        (self.folder / f"{self.replays}.ending").write_text(f"{then}\nexit {recording['code']}")

    def start(self, **order):
        (self.folder / "result").unlink(missing_ok=True)
        order |= {"state_folder": str(self.folder / "state"), "name": "run"}
        env = {"PATH": str(self.folder / "bin"), "TZ": "UTC", "ORCH_AI_ORDER": json.dumps(order)}
        for name in ("bash", "cat", "sleep"):  # No tool of this machine is on that PATH.
            if not (link := self.folder / "bin" / name).exists():
                link.symlink_to(f"/bin/{name}")
        files = {"PROMPT_FILE": "task", "ORCH_REPORT_FILE": "report", "ORCH_RAW_LOG": "raw"}
        files["ORCH_RESULT_FILE"] = "result"
        env |= {name: str(self.folder / file) for name, file in files.items()}
        return subprocess.Popen(
            [sys.executable, "-E", "-P", "-m", "agents.ai_run"],
            cwd=self.folder,
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
        )

    def attempt(self, **order):
        """Run an attempt to its end, and return its report."""
        process = self.start(**order)
        self.stdout, self.stderr = process.communicate(timeout=PATIENCE)
        self.code = process.returncode
        assert "Traceback" not in self.stderr, self.stderr
        is_success = self.report()["ending"] == "success"
        assert (self.code == 0) == (self.folder / "result").exists() == is_success
        return self.report()

    def report(self):
        return json.loads(self.read("report"))

    def read(self, name):
        return (self.folder / name).read_text()

    def has(self, name):
        return (self.folder / name).exists()


@pytest.fixture
def run(tmp_path):
    return Run(tmp_path)


@pytest.mark.parametrize("tool", ["claude", "codex", "gemini", "aider"])
def test_the_answer_is_shown_once_and_is_the_result(run, tool):
    run.replay(tool, "answer")
    report = run.attempt(tool=tool, model="large")
    assert report["ending"] == "success" and report["tokens"]["input"] >= 700
    assert json.loads(run.read("result")) == ANSWER and run.stdout.count(ANSWER) == 1
    assert run.read("raw") == run.read("1.stdout") and "--model large" in run.read("1.arguments")


@pytest.mark.parametrize(
    ("tool", "name", "ending", "words"),
    [
        ("claude", "limit", "usage_limit", "You've hit your 5-hour limit"),
        ("claude", "rate", "usage_limit", "429"),
        ("claude", "no_credit", "needs_a_person", "Credit balance is too low"),
        ("claude", "bad_key", "needs_a_person", "Invalid API key"),
        ("claude", "outage", "passing_error", "Overloaded"),
        ("codex", "limit", "usage_limit", "hit your usage limit"),
        ("codex", "rate", "usage_limit", "429"),
        ("codex", "no_credit", "needs_a_person", "Quota exceeded"),
        ("codex", "bad_key", "needs_a_person", "Incorrect API key"),
        ("codex", "outage", "passing_error", "high demand"),
        ("gemini", "limit", "usage_limit", "daily quota"),
        ("gemini", "bad_key", "needs_a_person", "API key not valid"),
        ("aider", "bad_key", "needs_a_person", "Incorrect API key"),
        ("aider", "no_credit", "needs_a_person", "exceeded your current quota"),
    ],
)
def test_each_kind_of_error_is_told_apart(run, tool, name, ending, words):
    run.replay(tool, name)
    report = run.attempt(tool=tool)
    assert report["ending"] == ending and words in report["message"]


def test_aiders_rate_limit_is_a_usage_limit(run):
    quota = "You exceeded your current quota."
    run.replay("aider", reworded(recorded("aider", "no_credit"), quota, "Try again in 1s."))
    assert run.attempt(tool="aider")["ending"] == "usage_limit"


def test_stated_reset_times_are_read(run):
    run.replay("claude", "limit")
    assert run.attempt(tool="claude")["resets_at"] == 1798098241
    run.replay("codex", "long_limit")
    moment = datetime(2026, 12, 27, 17, 5, tzinfo=UTC)
    assert run.attempt(tool="codex")["resets_at"] == moment.timestamp()
    stated = "Your quota will reset after 2h0m30s."
    run.replay("gemini", reworded(recorded("gemini", "limit"), "Please wait", stated))
    before = time.time()
    assert before <= run.attempt(tool="gemini")["resets_at"] - 7230 <= time.time()


@pytest.mark.parametrize("tool", ["claude", "codex", "gemini", "aider"])
def test_success_needs_both_the_tools_word_and_its_exit_code(run, tool):
    whole = recorded(tool, "answer")
    odd = ["[1]", "{", {"type": "result"}, {"type": "item.completed", "item": None}]
    run.replay(tool, whole | {"stdout": whole["stdout"][:-1] + odd})
    run.replay(tool, whole | {"code": 3})
    assert [run.attempt(tool=tool)["ending"] for _ in range(2)] == ["passing_error"] * 2


def test_gemini_has_not_succeeded_if_it_ends_on_an_error(run):
    recording = recorded("gemini", "answer")
    recording["stdout"].insert(-1, {"type": "error", "severity": "error", "message": "Cut off"})
    run.replay("gemini", recording)
    assert run.attempt(tool="gemini")["message"] == "Cut off"


def test_half_an_emoji_does_not_lose_the_event(run):
    run.replay("codex", reworded(recorded("codex", "answer"), "Hello.", r"\ud83d\ude00 \ud83d"))
    run.attempt(tool="codex")
    assert json.loads(run.read("result")).startswith("😀 \ufffd\n")


@pytest.mark.parametrize("tool", ["claude", "codex", "gemini"])
def test_a_denied_edit_is_reported(run, tool):
    run.replay(tool, "denied")
    (denied,) = run.attempt(tool=tool)["denied"]
    assert denied.endswith("new.txt") and f"> Denied: {denied}\n" in run.stdout


@pytest.mark.parametrize(
    ("access", "path", "reply"), [("edit", "a", "y"), ("edit", "../a", "n"), ("read", "a", "n")]
)
def test_aider_may_edit_only_its_folder_and_install_nothing(run, access, path, reply):
    ask = "printf '%s (Y)es/(N)o [Yes]: ' '{}'; read reply; echo $reply >> replies"
    questions = [ask.format("Run pip install?"), f"echo {path}", ask.format("Create new file?")]
    run.replay("aider", "answer", then="\n".join(questions))
    report = run.attempt(tool="aider", access=access)
    assert run.read("replies").split() == ["n", reply]
    assert report.get("denied", []) == ([] if reply == "y" else [f"edit {path}"])


def test_a_missing_tool_needs_a_person(run):
    report = run.attempt(tool="claude")
    assert report["ending"] == "needs_a_person" and "PATH" in report["message"]


def test_a_stopped_run_keeps_its_report_and_is_resumed_but_a_finished_one_is_not(run):
    answer = recorded("claude", "answer")
    run.replay("claude", answer | {"stdout": answer["stdout"][:-1]}, then=gate("go"))
    driver = run.start(tool="claude")
    wait_for(lambda: run.has("go.started") and run.read("go.started") and "tokens" in run.report())
    driver.terminate()
    driver.communicate(timeout=PATIENCE)
    assert driver.returncode == -signal.SIGTERM and not is_running(run.read("go.started"))
    session = run.report()["session_id"]
    assert "ending" not in run.report()
    for _ in range(2):
        run.replay("claude", answer)
        run.attempt(tool="claude")
    assert f"--resume {session}" in run.read("2.arguments") and run.read("2.prompt") == CARRY_ON
    assert "--resume" not in run.read("3.arguments") and run.read("3.prompt") == TASK


@pytest.mark.parametrize("tool", ["claude", "codex", "gemini"])
def test_a_session_that_is_gone_is_replaced(run, tool):
    for name in ("limit", "gone", "answer"):
        run.replay(tool, name)
    run.attempt(tool=tool)
    report = run.attempt(tool=tool)
    (note,) = report["notes"]
    assert report["ending"] == "success" and "is gone" in note and note in run.stderr
    assert run.read("3.prompt") == f"{TASK}\n\n{HALF_DONE}"


def test_another_tool_starts_afresh(run):
    run.replay("claude", "limit")
    run.replay("codex", "answer")
    run.attempt(tool="claude")
    assert "belongs to claude" in run.attempt(tool="codex")["notes"][0]
    assert "resume" not in run.read("2.arguments") and HALF_DONE in run.read("2.prompt")


@pytest.mark.parametrize(
    ("tool", "tokens", "cost"), [("claude", 1400, 0.0068), ("codex", 2100, None)]
)
def test_totals_of_a_session_are_not_counted_twice(run, tool, tokens, cost):
    run.replay(tool, "answer")
    run.replay(tool, "resume")
    report = run.attempt(tool=tool, check="[ -e 2.prompt ]")
    assert (report["tokens"]["input"], report.get("cost_usd")) == (tokens, cost)


def test_rounds_are_counted_across_attempts(run):
    for name in ("answer", "rate", "answer"):
        run.replay("claude", name)
    order = {"tool": "claude", "check": "echo 'two' 'tests'; false", "max_rounds": 2}
    assert run.attempt(**order)["ending"] == "usage_limit"
    report = run.attempt(**order)
    assert (report["ending"], report["check"]["rounds"]) == ("check_failed", 2)
    assert "two tests" in run.read("3.prompt") and TASK not in run.read("3.prompt")


def test_a_run_that_is_stopped_in_its_check_does_not_ask_the_tool_again(run):
    run.replay("claude", "answer")
    driver = run.start(tool="claude", check=gate("go"))
    wait_for(lambda: run.has("go.started"))
    driver.kill()
    (run.folder / "go").touch()
    driver.communicate(timeout=PATIENCE)
    assert run.attempt(tool="claude", check="true")["ending"] == "success"
    assert run.read("calls") == "1\n" and json.loads(run.read("result")) == ANSWER


def test_a_stream_with_nothing_to_show_still_shows_activity(run):
    thinking = json.dumps({"type": "stream_event", "event": {"type": "ping"}})
    silent = {"stdout": [], "stderr": [], "code": 0}
    run.replay("claude", silent, then=f"until [ -e go ]; do echo '{thinking}'; sleep 0.1; done")
    driver = run.start(tool="claude")
    assert driver.stderr.read(1) == "."
    (run.folder / "go").touch()
    assert driver.communicate(timeout=PATIENCE)[0] == ""


def test_a_command_is_judged_by_its_exit_code_and_its_output(run):
    assert run.attempt(command="exit 7")["ending"] == "passing_error" and run.code == 7
    report = run.attempt(command="echo 'Error: bad key' >&2", fail_on_output="^Error")
    assert report["ending"] == "needs_a_person" and "bad key" in report["message"]
    run.attempt(command='printf "%s|" "$PROMPT"; cat "$PROMPT_FILE"', fail_on_output="^Error")
    assert run.stdout == json.loads(run.read("result")) == f"{TASK}|{TASK}"


def test_a_command_gets_the_task_again_with_the_checks_output(run):
    run.attempt(command='echo "$PROMPT" >> heard', check="[[ $(< heard) = *heard* ]]")
    assert run.read("heard").count(TASK) == 2 and run.report()["check"]["rounds"] == 2


def test_a_process_that_the_tool_leaves_behind_does_not_hold_the_run(run):
    assert run.attempt(command="sleep 600 & echo $!")["ending"] == "success"
    os.kill(int(run.stdout), signal.SIGKILL)


def test_a_command_with_a_check_keeps_its_terminal(orch):
    command = "[ -t 0 ] && [ -t 1 ] && [ -t 2 ] && stty size <&1"
    orch("profile", "add", "ai", "--command", command, "--pty")
    orch("exec", "--profile", "ai", "--text", TASK, "--check", "true")
    assert orch.json("show", 1)["answer"] == "40 120"
