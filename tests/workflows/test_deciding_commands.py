"""The commands give inputs, answer approvals, and report jobs that did not simply run."""

import os
import pwd

from config.token import URL_VARIABLE
from tests.support.orch import gate, wait_for
from tests.support.specs import job, sweep

INPUTS = {"n": {"type": "integer"}, "mode": {"choices": ["quick", "full"], "default": "quick"}}
ASKING = [{"name": "ask", "approval": "Publish?"}, job("publish", "touch out", depends_on=["ask"])]


def test_inputs_are_given_stored_and_shown(orch):
    file = orch.write([job("a", "echo {n} {mode} > out")], inputs=INPUTS)
    for bad in ([], ["-i", "n=x"], ["-i", "n"], ["-i", "n=1", "-i", "other=1"]):
        orch("submit", file, *bad, code=2)
    assert orch("create", file, "-i", "n=3", "--input", "mode=full").stdout == "1\n"
    assert "stored with its inputs" in orch("run", 1, "-i", "n=4", code=2).stderr
    assert orch.json("run", 1)["inputs"] == {"n": 3, "mode": "full"}
    assert orch.read("out") == "3 full\n"
    assert "Inputs:  n=3, mode=full" in orch("status", 1).stdout


def test_reinitialize_keeps_the_inputs_that_are_still_declared_and_not_given(orch):
    orch("run", orch.write([job("a", "echo {n} {mode} > out")], inputs=INPUTS), "-i", "n=3")
    file = orch.write([job("a", "echo {n} > out")], inputs={"n": INPUTS["n"]})
    orch("reinitialize", 1, "--spec", file)
    assert orch.json("run", 1)["inputs"] == {"n": 3}
    assert "Add --spec" in orch("reinitialize", 1, "-i", "n=4", code=2).stderr
    assert '"mode"' in orch("reinitialize", 1, "--spec", file, "-i", "mode=full", code=2).stderr
    orch("reinitialize", 1, "--spec", file, "-i", "n=4")
    orch("run", 1)
    assert orch.read("out") == "4\n"


def test_after_holds_a_workflow_and_status_says_so(orch):
    orch("submit", "--commands", "-", "-j", 2, input=f"{gate('go')}; touch first")
    orch("submit", "--commands", "-", "-j", 2, "--after", 1, input="test -e first")
    assert "for workflow 1 to end" in orch("status", 2).stdout
    orch.touch("go")
    orch("wait", 2)


def test_an_approval_is_asked_listed_and_granted(orch):
    out = orch("run", orch.write(ASKING), code=3).stdout
    for words in ("(ask) awaits approval: Publish?", "orch approve 1", "orch reject 1"):
        assert words in out
    assert "1 blocked, 1 awaiting approval" in out
    assert "(test), run 1: awaiting approval" in orch("status", 1).stdout
    assert "Publish?" in orch("approvals").stdout
    assert orch.json("approve", "ask", "--comment", "Fine")["status"] == "completed"
    orch("wait", 1)
    assert orch.has("out") and orch.json("approvals", 1) == []
    answer = orch.json("result", "ask")
    assert (answer["by"], answer["comment"]) == (pwd.getpwuid(os.getuid()).pw_name, "Fine")
    orch("reject", "ask", code=2)


def test_a_rejection_fails_the_workflow(orch):
    orch("run", orch.write(ASKING), code=3)
    assert "Rejected job 1 (ask)" in orch("reject", "ask", "-w", 1).stdout
    orch("wait", 1, code=1)
    assert not orch.has("out")


def test_a_job_on_a_runner_cannot_answer(orch):
    from_a_runner = orch.env | {URL_VARIABLE: "http://127.0.0.1:1"}
    for words in (["approve", 1], ["reject", 1], ["approvals"]):
        assert "on a runner" in orch(*words, env=from_a_runner, code=2).stderr
    assert not orch.home.exists()


def test_cancel_says_that_always_jobs_run_and_force_stops_them(orch):
    jobs = [job("a", gate("a")), job("clean", gate("clean"), depends_on=["a"], always=True)]
    orch("submit", orch.write(jobs))
    orch.reach("a")
    assert "orch cancel 1 --force" in orch("cancel", 1).stdout
    orch.reach("clean")
    assert "--force" not in orch("cancel", 1, "--force").stdout
    wait_for(lambda: orch.json("status", 1)["counts"] == {"canceled": 2})


def test_allowed_failures_and_skipped_jobs_are_no_trouble(orch):
    jobs = [job("a", "false", allow_failure=True), job("b", depends_on=["a"], **{"if": "1 > 2"})]
    out = orch("run", orch.write(jobs)).stdout
    assert "finished in" in out and "1 failed (1 allowed), 1 skipped." in out
    assert "  skipped    b" in out and "reset-status" not in out
    assert orch("list").stdout.splitlines()[1].split()[2] == "done"


def test_allowed_failures_do_not_hide_one_that_counts(orch):
    jobs = [sweep("try", 21, "false", allow_failure=True), job("real", "exit 9")]
    out = orch("run", orch.write(jobs), code=1).stdout
    assert "Job 22 (real) failed" in out and "orch why 22" in out


def test_cached_jobs_are_counted_and_no_cache_runs_them(orch):
    file = orch.write([job("a", "echo x >> runs", cache=True), job("b")])
    orch("run", file)
    shown = orch("run", file, "--dry-run").stdout
    assert "a  [cached" in shown and "2 jobs (1 cached)" in shown
    assert "2 completed (1 cached)" in orch("run", file).stdout
    assert orch.json("run", file, "--no-cache")["cached"] == 0
    assert orch.words("runs") == ["x", "x"]


def test_progress_says_when_jobs_are_added(orch):
    find = job("find", "seq 3", result="lines")
    file = orch.write([find, job("each", "echo {item}", for_each="${results.find}")])
    assert "added      3 jobs, which makes 5" in orch("run", file).stdout
    assert orch.json("result", "find") == ["1", "2", "3"]


def test_an_answer_in_a_paused_workflow_says_how_to_resume_it(orch):
    orch("run", orch.write(ASKING), code=3)
    orch("pause", 1)
    assert "paused. To go on:  orch run 1" in orch("approve", "ask").stdout
    orch("run", 1)
    assert orch.has("out")
