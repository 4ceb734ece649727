import signal

import pytest

from protocol.prompts import COMMAND_PRESETS
from tests.support.orch import gate, is_running, wait_for
from tests.support.specs import job

AWKWARD = "-n \"double\" 'single' $(touch hacked) `touch hacked` $HOME \\n {x}\r\n\n😀 é\t\n"


def profile(orch, command, *options, name="ai"):
    orch("profile", "add", name, "--command", command, *options)


@pytest.mark.parametrize("terminal", ["--pty", "--no-pty"])
def test_a_prompt_arrives_byte_for_byte(orch, terminal):
    (orch.folder / "a repo").mkdir()
    command = 'printf %s "$PROMPT" > variable; cp "$PROMPT_FILE" file; echo "$WORKING_DIR" $MODEL'
    profile(orch, command, terminal, "--env", "MODEL=big")
    done = orch("exec", "--profile", "ai", "--text", AWKWARD, "--workspace", "a repo")
    assert done.stdout == f"{orch.folder}/a repo big\n"
    made = {path.name: path.read_bytes() for path in (orch.folder / "a repo").iterdir()}
    assert made == {"variable": AWKWARD.encode(), "file": AWKWARD.encode()}


def test_a_prompt_past_the_systems_limit_runs_from_its_file_or_is_refused(orch):
    orch("prompt", "add", "long", "--file", "-", input="x" * 300_000)
    profile(orch, 'wc -c < "$PROMPT_FILE"')
    profile(orch, 'echo "$PROMPT"', name="by_variable")
    assert orch("exec", "--profile", "ai", "--prompt", "long").stdout == "300000\n"
    refusal = orch("exec", "--profile", "by_variable", "--prompt", "long", code=2).stderr
    assert "130,000" in refusal and "$PROMPT_FILE" in refusal
    assert len(orch.json("history")) == 1


def test_a_run_and_its_rerun_keep_what_was_used_whatever_is_edited(orch):
    profile(orch, 'echo "old $PROMPT"')
    orch("prompt", "add", "review", "--text", "first")
    orch("exec", "--profile", "ai", "--prompt", "review")
    orch("prompt", "edit", "review", "--text", "second")
    orch("profile", "edit", "ai", "--command", 'echo "new $PROMPT"')
    assert orch("exec", "--profile", "ai", "--prompt", "review").stdout == "new second\n"
    orch("prompt", "remove", "review")
    orch("profile", "remove", "ai")
    assert orch("rerun", 1, "--follow").stdout == "old first\n"
    assert [
        (run["prompt"], run["prompt_text"], run["command"], run["trigger"], run["rerun_of"])
        for run in orch.json("history")
    ] == [
        ("review", "first", 'echo "old $PROMPT"', "retry", 1),
        ("review", "second", 'echo "new $PROMPT"', "manual", None),
        ("review", "first", 'echo "old $PROMPT"', "manual", None),
    ]
    assert "ai" not in [row["agent_id"] for row in orch.json("agents")]


def test_a_usage_limit_fails_the_attempt_and_the_runs_resume_by_themselves(orch):
    command = r"[ -e enough ] && echo done || printf '\e[31mUsage\e[0m limit reached\n'"
    profile(orch, command, "--retry-on-output", "^Usage limit", "--cooldown", "0.5", "--pty")
    orch("exec", "--profile", "ai", "--text", "one", "--detach")
    wait_for(lambda: orch.sql("SELECT 1 FROM agent_health WHERE health = 'unhealthy'"))
    assert {row["agent_id"]: row["health"] for row in orch.json("agents")}["ai"] == "unhealthy"
    orch("exec", "--profile", "ai", "--text", "two", "--detach")
    orch.touch("enough")
    wait_for(lambda: len(orch.json("history", "--status", "completed")) == 2)
    first = orch.json("why", 1)["attempts"][0]
    assert first["exit_code"] == 0 and "usage limit" in first["error"]


def test_the_commands_of_earlier_presets_pass_the_prompt_and_say_no_to_questions(orch):
    tools = orch.folder / "tools"
    tools.mkdir()
    orch.env["PATH"] = f"{tools}:{orch.env['PATH']}"
    heard = {}
    for name, preset in COMMAND_PRESETS.items():
        (tools / name).write_text('#!/bin/sh\necho "$1"; head -n 1; [ -z "$3" ] || cat "$3"\n')
        (tools / name).chmod(0o755)
        orch("profile", "add", name, "--preset", name, "--command", preset.command)
        heard[name] = orch("exec", "--profile", name, "--text", "--hi").stdout
    assert heard == {
        "claude": "-p\n--hi",
        "codex": "exec\n--hi",
        "gemini": "--prompt=--hi\n",
        "aider": "--no-fancy-input\nn\n--hi",
    }


def test_a_profiles_secrets_reach_its_command_and_nothing_else(orch):
    profile(orch, 'test "$API_KEY" = "s3cr""et-value"', "--env", "API_KEY=s3cret-value")
    orch("profile", "edit", "ai", "--env", "OTHER=1")
    orch("exec", "--profile", "ai", "--text", "x")
    for command in ("profile show ai", "profile list", "history", "show 1", "events"):
        assert "s3cret" not in orch(*command.split(), "--json").stdout
    assert orch.json("profile", "show", "ai")["env"]["OTHER"] == "1"


def test_a_workflow_job_may_name_a_prompt_or_hold_one(orch):
    profile(orch, 'echo "$PROMPT" >> heard')
    orch("prompt", "add", "stored", "--text", "by name")
    swept = {"name": "b{i}", "prompt": "file {i}", "parameters": {"i": "1:2"}, "depends_on": "a"}
    orch.run([{"profile": "ai"} | one for one in ({"name": "a", "prompt": "stored"}, swept)])
    assert orch.read("heard") == "by name\nfile 1\nfile 2\n"
    typo = orch.write([{"name": "a", "profile": "ai", "prompt": "stroed"}])
    assert 'Did you mean "stored"?' in orch("run", typo, code=2).stderr
    assert len(orch.json("list")) == 1


def test_exec_streams_both_streams_and_ctrl_c_kills_the_run(orch):
    running = orch.start("exec", "--", f"echo out; echo err >&2; {gate('go')}")
    assert (running.stdout.readline(), running.stderr.readline()) == ("out\n", "err\n")
    shell = orch.reach("go")
    running.send_signal(signal.SIGINT)
    orch.finish(running, code=130)
    assert not is_running(shell) and orch.json("show", 1)["status"] == "killed"


def test_exec_passes_words_on_as_they_are_and_ends_when_its_reader_does(orch):
    assert orch("exec", "--", "printf", "[%s]", "a b", "$HOME").stdout == "[a b][$HOME]"
    endless = orch.start("exec", "--", "while echo y; do sleep 0.01; done")
    endless.stdout.readline()
    endless.stdout.close()
    assert endless.wait(60) == 130


def test_kill_and_retry_and_each_filter_of_the_history(orch):
    jobs = [job("fine"), job("flaky", "test -e mended"), job("after", depends_on="flaky")]
    orch.run([*jobs, job("slow", "sleep 9", timeout_secs=0.1), job("off", disabled=True)], code=1)
    orch("exec", "--name", "Élan", "--detach", "--", gate("go"))
    orch.reach("go")
    assert orch.json("kill", 6)["status"] == "killed"

    def names(*filters):
        return [run["name"] for run in orch.json("history", *filters)]

    statuses = ["killed", "skipped", "timeout", "canceled", "failed", "completed"]
    assert [run["status"] for run in orch.json("history")] == statuses
    assert names("--status", "failed", "--status", "timeout") == ["slow", "flaky"]
    assert names("--search", "MENDED") == ["flaky"] and names("--search", "élan") == ["Élan"]
    assert names("--search", "9") == names("--search", "9", "--since", "1h")
    assert names("--search", '" OR *') == names("--since", "2999-01-01") == []
    assert "Retry that first" in orch("retry", "after", code=2).stderr
    assert "orch rerun 1" in orch("retry", "fine", code=2).stderr
    orch.touch("mended")
    orch("retry", "flaky", "--follow")
    assert names("--trigger", "retry") == ["flaky"]
    wait_for(lambda: names("--status", "completed") == ["after", "flaky", "fine"])


def test_bad_input_names_its_cause_and_stores_nothing(orch):
    for words, cause in [
        (["profile", "add", "p"], "needs a command"),
        (["profile", "add", "git_agent", "--command", "x"], "Choose another"),
        (["profile", "add", "p", "--command", "x", "--retry-on-output", "("], "regular expression"),
        (["profile", "add", "p", "--command", "x", "--env", "A B=1"], "not a valid name"),
        (["prompt", "add", "a/b", "--text", "x"], "URL"),
        (["prompt", "add", "p", "--text", " "], "is empty"),
        (["exec", "--profile", "claude", "--text", "x"], "orch profile add claude"),
        (["exec", "--workspace", "nowhere", "--", "true"], "not a folder"),
        (["exec"], "Say what is to run"),
        (["exec", "--profile", "claude", "Fix the parser"], "Give the prompt with --text"),
    ]:
        assert cause in orch(*words, code=2).stderr
    assert orch.sql("SELECT count(*) FROM events") == [(0,)]
