import json
import subprocess
from importlib.metadata import version

import pytest

from tests.support.orch import ORCH, gate
from tests.support.specs import handler, job, sweep

PAIR = [job("a"), job('b "x"', "echo b", depends_on=["a"])]


def test_validate_gives_the_expanded_graph_and_needs_no_home(orch):
    assert orch.json("validate", orch.write(PAIR)) == {
        "name": "test",
        "jobs": [
            {"name": "a", "command": "true", "depends_on": [], "cached": False, "note": None},
            {
                "name": 'b "x"',
                "command": "echo b",
                "depends_on": ["a"],
                "cached": False,
                "note": None,
            },
        ],
        "warnings": [],
    }
    assert not orch.home.exists()


def test_a_created_workflow_waits_to_be_run(orch):
    orch("create", "-", input=json.dumps({"name": "piped", "jobs": PAIR}))
    (listed,) = orch.json("list")
    expected = {"id": 1, "name": "piped", "run_id": 1, "complete": False}
    assert listed == orch.json("status", 1) and listed.items() >= expected.items()
    assert listed["counts"] == {"uninitialized": 2}
    assert "orch run 1" in orch("why", "a").stdout
    assert orch.json("cancel", 1)["state"] == "done"


def test_graph_draws_a_file_or_a_stored_workflow(orch):
    file = orch.write(PAIR)
    orch("create", file)
    assert orch("graph", file).stdout == orch("graph", 1).stdout
    assert 'j2["b #34;x#34;"]\n    j1 --> j2' in orch("graph", 1).stdout
    assert r'"a" -> "b \"x\"";' in orch("graph", file, "--format", "dot").stdout


def test_jobs_events_and_logs_tell_each_attempt(orch):
    flaky = job("a", "echo try $ORCH_ATTEMPT_ID; echo e >&2; ((ORCH_ATTEMPT_ID > 1))")
    orch.run([flaky | {"failure_handler": "h"}], **handler({"exit_codes": [1]}))
    assert orch.json("jobs", 1, "--status", "failed") == []
    assert orch.json("jobs", 1, "--status", "completed")[0]["exit_code"] == 0
    assert orch("logs", 1).stdout == "try 2\n"
    assert orch("logs", "a", "--attempt", 1).stdout == "try 1\n"
    assert orch("logs", "a", "--stderr").stdout == "e\n"
    told = [event["payload"]["status"] for event in orch.json("events", 1)]
    assert told == ["created", "active", *["ready", "pending", "running"] * 2, "completed", "done"]
    assert "exit code 1; retrying" in orch("events", 1).stdout


def test_following_a_log_waits_for_the_job_and_goes_through_its_retries(orch):
    command = f"echo start $ORCH_ATTEMPT_ID; {gate('go')}; echo end; ((ORCH_ATTEMPT_ID > 1))"
    orch(
        "create",
        orch.write([job("a", command, failure_handler="h")], **handler({"exit_codes": [1]})),
    )
    follower = orch.start("logs", "a", "-f")
    run = orch.start("run", 1)
    assert follower.stdout.readline() == "start 1\n"
    orch.touch("go")
    assert follower.stdout.read() == "end\nstart 2\nend\n"
    orch.finish(run)


def test_why_names_what_a_ready_job_lacks(orch):
    orch.start("run", orch.write([job("a", gate("go")), job("b")]), "-j", 1)
    orch.reach("go")
    assert "waits for a slot" in orch("why", "b").stdout


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["status", 9], "orch list"),
        (["status", "9" * 30], "no workflow named"),
        (["run", "absent.yaml"], "absent.yaml: cannot read it"),
        (["run", 1, "-j", 0], "-j"),
        (["why", "trian"], 'Did you mean "train"?'),
        (["logs", "train"], "has not run"),
        (["jobs", 1, "--status", "done"], "completed"),
        (["cancel", 1, "--job", 7], "no job 7 in workflow 1"),
        (["stauts", 1], 'Did you mean "status"?'),
    ],
)
def test_bad_input_exits_2_in_words_and_in_json(orch, arguments, expected):
    orch("create", orch.write([job("train")]))
    done = orch(*arguments, "--json", code=2)
    assert expected in done.stderr
    assert expected in json.loads(done.stdout)["error"]["message"]


@pytest.mark.parametrize("command", ["jobs 1", "jobs 1 --json", "graph 1"])
def test_a_closed_pipe_gives_no_traceback(orch, command):
    orch("create", orch.write([sweep("a", 9000)]))
    piped = f"{ORCH} {command} | head -c 5"
    done = subprocess.run(piped, shell=True, env=orch.env, capture_output=True)
    assert (len(done.stdout), done.stderr) == (5, b"")


def test_version_help_and_completion(orch):
    assert orch("--version").stdout == f"orch {version('trio-orchestrator')}\n"
    assert "validate" in orch("--help").stdout
    script = f"""{orch("completion", "bash").stdout}
        COMP_WORDS=(orch val) COMP_CWORD=1; _orch_completion {ORCH}; echo $COMPREPLY"""
    assert subprocess.check_output(["bash", "-c", script], env=orch.env) == b"validate\n"


def test_cancel_does_not_guess_between_an_id_and_a_name(orch):
    orch("create", orch.write([job("2"), job("1")]))
    assert "name:1" in orch("cancel", 1, "--job", 1, code=2).stderr
    orch("cancel", 1, "--job", "name:1")
    assert orch.jobs()["1"]["status"] == "canceled"
