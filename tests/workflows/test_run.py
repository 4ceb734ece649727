import json
import os
import pty
import subprocess
from contextlib import suppress

import pytest

from tests.support.specs import action, handler, job, resources, sweep


def test_a_failure_cascades_and_the_summary_says_what_to_type(orch):
    jobs = [
        job("a", "seq 20 >&2; echo the cause >&2; exit 4"),
        job("b", depends_on=["a"]),
        job("c", depends_on=["b"]),
        job("cleanup", depends_on=["c"], cancel_on_blocking_job_failure=False),
        job("off", "exit 1", disabled=True),
        job("after_off", depends_on=["off"]),
    ]
    out = orch("run", orch.write(jobs), code=1).stdout
    assert "| the cause" in out and "orch why 1" in out and "\x1b" not in out
    statuses = [one["status"] for one in orch.jobs().values()]
    assert statuses == ["failed", "canceled", "canceled", "completed", "disabled", "completed"]
    assert [one["name"] for one in orch.json("why", "c")["caused_by"]] == ["a"]


def test_pending_failed_exits_3(orch):
    file = orch.write([job("a", "false"), job("b", depends_on=["a"])], use_pending_failed=True)
    status = orch.json("run", file, code=3)
    assert (status["complete"], status["counts"]) == (False, {"blocked": 1, "pending_failed": 1})
    assert [one["name"] for one in orch.json("why", "b")["waiting_for"]] == ["a"]
    orch("run", 1, code=3)


def test_jobs_get_the_submitters_folder_and_environment_which_is_never_shown(orch):
    command = 'pwd; echo "$SECRET $A $B"; env | grep -E "^(ORCH|TORC)_" | sort'
    file = orch.write([job("a", command + " > seen", env={"B": "job"})], env={"A": "wf", "B": "wf"})
    assert orch("create", file, "-o", "logs", env=orch.env | {"SECRET": "hunter2"}).stdout == "1\n"
    shown = orch("run", 1, cwd="/").stdout
    assert orch.read("logs/job_stdio/job_wf1_j1_r1_a1.o") == f"{orch.folder}\nhunter2 wf job\n"
    assert orch.has("logs/job_stdio/job_wf1_j1_r1_a1.e")
    ours = {"WORKFLOW_ID": 1, "JOB_ID": 1, "JOB_NAME": "a", "ATTEMPT_ID": 1}
    for name, value in (ours | {"OUTPUT_DIR": orch.folder / "logs"}).items():
        assert {f"ORCH_{name}={value}", f"TORC_{name}={value}"} <= set(orch.words("seen"))
    for command in (["list"], ["status", 1], ["jobs", 1], ["events", 1], ["why", 1]):
        shown += orch(*command, "--json").stdout
    assert "hunter2" not in shown


def test_a_recovery_script_gets_the_failed_attempts_variables_a_log_and_a_timeout(orch):
    script = "echo $ORCH_JOB_NAME $TORC_ATTEMPT_ID $ORCH_RETURN_CODE $OWN; touch mended; sleep 600"
    rule = {"exit_codes": [9], "recovery_script": script, "recovery_timeout_secs": 2}
    jobs = [job("a", "[ -e mended ] || exit 9", failure_handler="h", env={"OWN": "own"})]
    assert orch.run(jobs, **handler(rule))["a"]["attempt_id"] == 2
    (hook,) = orch.json("jobs", 1, "--hooks")
    assert (hook["cause"], orch("logs", hook["id"]).stdout) == ("timeout", "a 1 9 own\n")


def test_actions_run_once_each_and_in_order(orch):
    def note(trigger, **keys):
        return action(trigger, f"echo {trigger} >> order", **keys)

    actions = [
        note("on_worker_complete"),
        note("on_workflow_complete"),
        note("on_jobs_ready", jobs=["b"]),
        note("on_jobs_complete", job_name_regexes=["^a_"]),
        note("on_worker_start"),
        note("on_workflow_start"),
        {"trigger_type": "on_workflow_start", "action_type": "schedule_nodes", "scheduler": "s"},
    ]
    jobs = [sweep("a", 2, "echo a >> order"), job("b", "echo b >> order", depends_on_regexes=["a"])]
    assert len(orch.run(jobs, actions=actions, slurm_schedulers=[{"name": "s"}])) == 3
    orch("run", 1)
    assert orch.words("order") == [
        *("on_workflow_start", "on_worker_start", "a", "a", "on_jobs_complete"),
        *("on_jobs_ready", "b", "on_workflow_complete", "on_worker_complete"),
    ]


def test_a_failed_action_is_reported_and_the_jobs_go_on(orch):
    actions = [action("on_workflow_start", "echo oops; false", "touch later")]
    done = orch("run", orch.write([job("a")], actions=actions), "--json")
    assert json.loads(done.stdout)["failed_actions"] == 1
    assert "| oops" in done.stderr and not orch.has("later")


def test_user_data_passes_between_jobs(orch):
    jobs = [
        job("read", "orch user-data get ${user_data.input.d}; orch user-data get given --text"),
        job("write", """orch user-data set ${user_data.output.d} '{"n": [1, "é"]}'"""),
    ]
    orch.run(jobs, user_data=[{"name": "given", "data": "text"}, {"name": "d"}])
    assert orch("logs", "read").stdout == '{"n":[1,"é"]}\ntext\n'
    assert "--text" in orch("user-data", "set", 1, "{oops", code=2).stderr
    orch("user-data", "set", 1, input="-5")
    assert [one["data"] for one in orch.json("user-data", "list", 1)] == [-5, {"n": [1, "é"]}]


def test_an_invocation_script_goes_before_the_command(orch):
    orch.run([job("a", "printenv X", invocation_script="env X=wrapped")])
    assert orch("logs", "a").stdout == "wrapped\n"


def test_stdio_modes(orch):
    both = "echo out; echo err >&2"
    jobs = [job(mode, both, stdio=mode) for mode in ("combined", "no_stdout", "no_stderr", "none")]
    orch.run([*jobs, job("tidy", both, stdio={"delete_on_success": True})])
    logs = {
        path.name[8:]: path.read_text() for path in (orch.folder / "output/job_stdio").iterdir()
    }
    assert logs == {"j1_r1_a1.log": "out\nerr\n", "j2_r1_a1.e": "err\n", "j3_r1_a1.o": "out\n"}
    assert "stdio" in orch("logs", "none", code=2).stderr


@pytest.mark.parametrize("dry", [[], ["--dry-run"]])
def test_what_cannot_run_here_is_refused_and_nothing_is_stored(orch, dry):
    file = orch.write(
        [job("a", "touch ran"), job("b", "cat ${files.input.f}", resource_requirements="r")],
        files=[{"name": "f", "path": "absent.csv"}],
        **resources(r={"num_cpus": 100_000}),
    )
    assert orch.json("validate", file)["warnings"] == []
    errors = orch("run", file, *dry, code=2).stderr
    assert "100000 CPUs" in errors and "absent.csv" in errors
    assert orch.json("list") == [] and not orch.has("ran")


def test_a_dry_run_lists_the_jobs_and_leaves_no_trace(orch):
    assert "touch ran" in orch("run", orch.write([job("a", "touch ran")]), "--dry-run").stdout
    assert orch.json("list") == [] and not orch.has("ran") and not orch.has("output")


def test_slots_run_that_many_at_once_whatever_they_ask_for(orch):
    meet = "touch here_{i}; until [ $(ls here_* | wc -l) = 5 ]; do sleep 0.05; done"
    jobs = [sweep("a", 5, meet, resource_requirements="r", timeout_secs=50)]
    found = orch.run(jobs, "-j", 5, **resources(r={"num_cpus": 100_000}))
    assert {one["status"] for one in found.values()} == {"completed"}


def test_a_terminal_gets_a_live_display_in_which_job_text_stays_text(orch):
    file = orch.write([job("[red]a", r"printf '\e]0;title\a\e[5mboo\a\n' >&2; sleep 1; false")])
    ours, theirs = pty.openpty()
    run = orch.start("run", file, stdout=theirs, env=orch.env | {"TERM": "xterm"})
    os.close(theirs)
    shown = b""
    with suppress(OSError), open(ours, "rb", buffering=0) as screen:
        while chunk := screen.read(4096):
            shown += chunk
    assert run.wait() == 1
    assert b"0/1" in shown and b"[red]a" in shown and b"| boo" in shown
    assert b"title" not in shown and b"\x1b[5m" not in shown and b"\a" not in shown


def test_a_run_goes_on_when_its_reader_leaves(orch):
    run = orch.start("run", orch.write([sweep("a", 20, "sleep 0.05")]), stderr=subprocess.PIPE)
    run.stdout.close()
    assert (run.wait(60), run.stderr.read()) == (0, "")
    assert orch.json("status", 1)["counts"] == {"completed": 20}
