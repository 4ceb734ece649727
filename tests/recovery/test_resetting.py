import os

from tests.support.orch import gate, is_running, wait_for
from tests.support.specs import action, complaining, job


def noting(name, command="true", **keys):
    return job(name, f"echo {name} >> ran; {command}", **keys)


def rerun(orch, *options):
    """Reinitialize and run, and return what ran."""
    (orch.folder / "ran").write_text("")
    told = orch.json("reinitialize", 1, *options)
    orch("run", 1)
    assert sorted(one["name"] for one in told["jobs"]) == sorted(set(orch.words("ran")) - {"start"})
    return sorted(orch.words("ran"))


def test_failed_only_takes_each_kind_of_failure_and_keeps_earlier_attempts(orch):
    jobs = [
        noting("fine"),
        job("parked", complaining("first", 2)),
        job("killed", "((ORCH_ATTEMPT_ID > 1)) || kill -9 $$"),
        job("after", depends_on=["killed"]),
    ]
    orch.run(jobs, use_pending_failed=True, code=3)
    told = orch.json("reset-status", 1, "--failed-only")
    assert [one["name"] for one in told["jobs"]] == ["parked", "killed", "after"]
    assert orch.json("run", 1)["counts"] == {"completed": 4}
    assert orch.words("ran") == ["fine"]
    assert orch("logs", "parked", "--attempt", 1, "--stderr").stdout == "first\n"


def test_a_reset_works_while_other_jobs_run_and_a_stale_result_never_lands(orch):
    slow = job("slow", f"trap 'exit 0' TERM; {gate('go')}")
    jobs = [slow, noting("after", depends_on=["slow"]), job("bad", complaining("x", 2))]
    run = orch.start("run", orch.write(jobs), "-j", 3)
    first = orch.reach("go")
    wait_for(lambda: orch.jobs()["bad"]["status"] == "failed")
    orch("reset-status", 1, "--failed-only")
    wait_for(lambda: orch.jobs()["bad"]["status"] == "completed")
    assert is_running(first)
    orch("reset-status", 1, "--job", "slow")
    orch.reach("go", times=2)
    assert not is_running(first) and orch.jobs()["after"]["status"] == "blocked"
    orch.touch("go")
    orch.finish(run)


def test_a_plain_reset_runs_everything_again_in_order(orch):
    orch.run([noting("a"), noting("b", depends_on=["a"])])
    orch("reset-status", 1)
    orch("run", 1)
    assert orch.words("ran") == ["a", "b", "a", "b"]


PIPELINE = [
    noting("clean", "cp ${files.input.raw} ${files.output.tidy}"),
    noting("report", "cp ${files.input.tidy} ${files.output.page}"),
    noting("tune", input_user_data=["knobs"]),
    noting("apart"),
]
KEYS = {
    "files": [{"name": name, "path": name} for name in ("raw", "tidy", "page")],
    "user_data": [{"name": "knobs", "data": 1}],
}


def test_reinitialize_reruns_just_what_is_out_of_date(orch):
    orch.touch("raw", "older")
    orch.run(PIPELINE, **KEYS)
    assert rerun(orch) == []
    (orch.folder / "page").unlink()
    assert [one["name"] for one in orch.json("reinitialize", 1, "--dry-run")["jobs"]] == ["report"]
    assert orch.json("status", 1).items() >= {"run_id": 2, "complete": True}.items()
    assert rerun(orch) == ["report"]
    assert orch.has("output/job_stdio/job_wf1_j2_r1_a1.o") and orch.has(
        "output/job_stdio/job_wf1_j2_r3_a1.o"
    )
    os.replace(orch.folder / "older", orch.folder / "raw")
    assert rerun(orch) == ["clean", "report"]
    orch("user-data", "set", 1, "1")
    assert rerun(orch) == []
    orch("user-data", "set", 1, "2")
    assert rerun(orch) == ["tune"]


def test_an_edited_file_reruns_only_what_the_edit_touches(orch):
    orch.touch("raw")
    actions = [action("on_workflow_start", "echo start >> ran")]
    broken = [*PIPELINE, noting("mend", "false"), noting("last", depends_on=["mend"]), job("old")]
    ids = {
        name: one["id"] for name, one in orch.run(broken, code=1, actions=actions, **KEYS).items()
    }
    mended = [
        noting("new"),
        *PIPELINE,
        noting("mend", priority=3),
        noting("last", depends_on=["mend", "apart"]),
    ]
    assert rerun(orch, "--spec", orch.write(mended, actions=actions, **KEYS)) == [
        "last",
        "mend",
        "new",
        "start",
    ]
    assert orch.json("status", 1)["counts"] == {"completed": 7}
    assert orch.jobs()["mend"]["id"] == ids["mend"]
    edited = KEYS | {"user_data": [{"name": "knobs", "data": 5}]}
    assert rerun(orch, "--spec", orch.write(mended, **edited)) == ["tune"]


def test_reinitialize_refuses_while_jobs_run(orch):
    orch.start("run", orch.write([job("a", gate("go"))]))
    orch.reach("go")
    assert "orch wait 1" in orch("reinitialize", 1, code=2).stderr


def test_waiting_jobs_follow_edited_dependencies(orch):
    orch.run([job("bad", "false"), noting("a"), noting("b", depends_on=["bad"])], code=1)
    orch("reset-status", 1, "--job", "a")
    orch("reinitialize", 1, "--spec", orch.write([noting("a", depends_on=["b"]), noting("b")]))
    assert orch.json("status", 1)["counts"] == {"blocked": 1, "ready": 1}
    orch("run", 1)
    assert orch.words("ran") == ["a", "b", "a"]


def test_a_job_that_was_reset_first_still_waits_for_a_blocker_that_is_reset_later(orch):
    orch.run([job("a"), job("b", depends_on=["a"])])
    for name in "ba":
        orch("reset-status", 1, "--job", name)
    assert orch.jobs()["b"]["status"] == "blocked"


def test_raising_the_limit_that_a_job_hit_reruns_it(orch):
    orch.run([noting("a", "sleep 0.5", timeout_secs=0.1)], code=1)
    assert rerun(orch, "--spec", orch.write([noting("a", "sleep 0.5", timeout_secs=60)])) == ["a"]
