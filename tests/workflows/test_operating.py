"""Workflows are named, run again, paused and deleted from the command line."""

from tests.support.orch import gate, is_running, wait_for
from tests.support.specs import job

PIPELINE = [
    job("fetch", "echo fetch >> ran"),
    job("build", "echo build >> ran; test -e fixed", depends_on=["fetch"]),
    job("upload", "echo upload >> ran", depends_on=["build"]),
]


def test_a_name_means_the_latest_workflow_of_that_name(orch):
    assert "no workflow yet" in orch("status", code=2).stderr
    for name in ("nightly", "nightly", "2024", "other"):
        orch("run", orch.write([job("nightly", "echo $ORCH_WORKFLOW_ID")], name=name))
    orch("rerun", "nightly", "-f")  # Its copy is a one-off workflow of the same name.
    assert orch.json("status", "nightly")["id"] == orch.json("run", "nightly")["id"] == 2
    assert orch.json("status", "name:2024")["id"] == 3
    assert "write `name:2024`" in orch("status", 2024, code=2).stderr
    assert orch.json("status")["id"] == orch.json("wait")["id"] == 4
    assert orch.json("jobs")[0]["workflow_id"] == 4
    assert orch("logs", "nightly", "-w", "nightly").stdout == "2\n"
    assert [run["id"] for run in orch.json("history", "-w", "nightly")] == [2]
    assert orch.json("slurm", "allocations", "nightly") == orch.json("actions", "nightly") == []
    assert orch.json("graph", "nightly")["name"] == "nightly"
    assert orch.json("run", "workflow.json", "--after", "nightly")["state"] == "done"
    assert 'Did you mean "nightly"?' in orch("cancel", "nighty", code=2).stderr
    assert "no workflow 0" in orch("status", 0, code=2).stderr


def test_a_file_goes_before_a_name_and_a_missing_file_is_never_a_name(orch):
    orch("run", orch.write([job("a")], name="gone.yaml"))
    orch("run", "gone.yaml", code=2)
    assert "nothing runs" in orch("run", "name:gone.yaml").stderr
    orch("run", orch.write([job("a")], name="plain"))
    assert "plain" in orch("run", "--each", "echo {item}", "plain", code=2).stderr
    assert orch.json("run", orch.write([job("a")], file="plain"))["id"] == 3


def test_the_summary_suggests_running_the_failures_again(orch):
    assert "orch run 1 --failed" in orch("run", orch.write(PIPELINE), code=1).stdout
    assert "add --failed" in orch("run", 1, code=1).stderr
    assert "stored workflow" in orch("run", "workflow.json", "--failed", code=2).stderr
    orch.touch("fixed")
    orch("run", 1, "--failed", "--dry-run")
    assert orch.json("status")["counts"] == {"completed": 1, "failed": 1, "canceled": 1}
    assert orch("run", "test", "--failed").stderr == ""
    assert orch.words("ran") == ["fetch", "build", "build", "upload"]
    assert "nothing runs" in orch("run", 1, "--failed").stderr


def test_a_resumed_workflow_says_that_its_file_has_changed(orch):
    orch("run", orch.write([job("a", "false")]), code=1)
    orch.write([job("a", "true")])
    warning = orch("run", 1, "--failed", code=1).stderr
    assert "workflow.json has changed since" in warning
    orch(*warning.split()[-4:])
    assert orch("run", 1).stderr == ""


def test_a_rerun_names_its_job_and_needs_force_if_a_dependency_failed(orch):
    orch("run", orch.write(PIPELINE, name="release"), code=1)
    orch.run([job("b")])
    orch.run([job("c", "false")], code=1)
    first, hint, refusal = orch("rerun", 3, code=2).stderr.splitlines()
    assert first == "Job 3 (upload) of workflow 1 (release): canceled."
    assert hint.endswith("orch run 3 --failed") and "build (failed)" in refusal
    assert len(orch.json("list", "--all")) == 3
    orch("rerun", 3, "--force", "-f")
    orch("rerun", "build", "-f", code=1)
    assert orch.words("ran") == ["fetch", "build", "upload", "build"]
    for command in ("retry", "kill"):
        assert orch(command, 1, code=2).stderr.startswith("Job 1 (fetch) of workflow 1 (release)")


def test_a_failure_that_is_allowed_does_not_hold_back_a_rerun(orch):
    orch.run([job("a", "false", allow_failure=True), job("b", depends_on=["a"])])
    orch("rerun", "b", "-f")


def test_pause_stops_the_jobs_even_with_no_supervisor_and_run_resumes_them(orch):
    running = orch.start("run", orch.write([job("a", gate("go"))]))
    shell = orch.reach("go")
    running.kill()
    assert orch.json("pause", "test")["counts"] == {"ready": 1} and not is_running(shell)
    orch.touch("go")
    assert orch.json("run", "test")["counts"] == {"completed": 1}
    assert "has ended" in orch("pause", 1, code=2).stderr


def test_delete_forgets_a_workflow_and_its_cache_entries(orch):
    file = orch.write([job("a", "echo a >> ran", cache=True)])
    orch("run", file)
    log = orch.folder / orch.jobs()["a"]["stdout"]
    assert orch("delete", "test").stdout == "Deleted workflow 1 (test).\n" and log.exists()
    assert orch.json("history") == [] and orch.json("events")[-1]["type"] == "workflow_deleted"
    orch("run", file)
    log = orch.folder / orch.jobs(2)["a"]["stdout"]
    orch("delete", 2, "--logs")
    assert orch.words("ran") == ["a", "a"] and not log.exists()
    orch("delete", 2, code=2)


def test_delete_needs_force_to_stop_jobs_and_never_releases_a_waiting_workflow(orch):
    orch(
        "submit",
        orch.write([job("a", gate("go")), job("z", "touch z", always=True, depends_on=["a"])]),
    )
    shell = orch.reach("go")
    assert "--force" in orch("delete", 1, code=2).stderr
    orch("submit", orch.write([job("b", "touch b")]), "--after", 1)
    assert "others wait for it to end: 2" in orch("delete", 1, "--force", code=2).stderr
    assert is_running(shell)
    orch("delete", 2, "--force")
    orch("delete", 1, "--force")
    assert not (is_running(shell) or orch.has("b") or orch.has("z") or orch.json("list"))
    assert orch.run([job("c")])["c"]["status"] == "completed"


def test_a_command_that_follows_a_deleted_workflow_fails(orch):
    running = orch.start("run", orch.write([job("a", gate("go"))]))
    orch.reach("go")
    orch("delete", 1, "--force")
    orch.finish(running, code=1)


def test_a_deleted_run_of_a_schedule_is_not_backfilled_again(orch):
    orch("schedule", "add", "daily", "--cron", "0 0 * * *", "--", "true")
    backfill = ("schedule", "backfill", "daily", "--from", "2020-01-01", "--to", "2020-01-01")
    orch(*backfill)
    wait_for(lambda: orch.json("status", 1)["state"] == "done")
    orch("delete", 1)
    orch(*backfill)
    assert orch.json("list", "--all") == []


def test_jobs_are_sorted_by_duration_or_memory(orch):
    orch.run([job(n) for n in "abc"])
    orch.sql(
        "UPDATE attempts SET ended_at = started_at + job_id % 3, peak_memory = nullif(job_id, 1)"
    )
    for key, order in (("duration", "bac"), ("memory", "cba")):
        assert "".join(one["name"] for one in orch.json("jobs", "--sort", key)) == order


def test_following_a_workflow_with_an_automatic_supply_starts_a_supervisor(orch):
    orch("create", orch.write([job("a", gate("go"))]))
    orch.sql("INSERT INTO supplies VALUES (1, 1, '{}', '[]', NULL)")
    running = orch.start("run", 1)
    wait_for(lambda: orch.json("supervisor", "status")["running"])
    orch.touch("go")
    orch.finish(running)


def test_tables_fit_80_columns(orch):
    name = "a_job_with_a_very_long_name_" * 3
    jobs = [job(f"{name}1", "false"), job(f"{name}2", depends_on=[f"{name}1"])]
    orch.run([*jobs, job("ask", None, approval="Is this fine? " * 12)], name=name, code=3)
    orch("schedule", "add", name[:60], "--cron", "0 0 1 1 *", "--", "echo", name)
    for command in ("list", "jobs", "history", "approvals", "agents", "schedule list"):
        assert max(map(len, orch(*command.split()).stdout.splitlines())) <= 80, command
    assert f"{name}2" in orch("jobs", env=orch.env | {"COLUMNS": "400"}).stdout


def test_the_summary_of_a_canceled_workflow_says_how_to_run_it_again(orch):
    orch("create", orch.write([job("a")]))
    orch("cancel", 1)
    assert "orch run 1 --failed" in orch("wait", code=1).stdout
    orch("run", 1, "--failed")
