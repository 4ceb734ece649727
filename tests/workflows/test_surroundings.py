"""Where a command is typed, and with what variables, changes nothing that it should not."""

import json
import os
import sys

import pytest
import trio

from config.home import Home
from orchestrator.operations.daemons import spawning
from orchestrator.operations.workflows.starting import place_of
from orchestrator.store.db.database import open_store
from protocol.errors import Conflict
from tests.support.orch import gate, is_running, wait_for
from tests.support.specs import chain, job, resources


def test_modules_on_pythonpath_shadow_none_of_ours_and_jobs_still_get_them(orch):
    for name in ("config", "protocol", "orchestrator", "click", "json", "random", "resilience"):
        (orch.folder / f"{name}.py").write_text("raise SystemExit('shadowed')")
    orch.env["PYTHONPATH"] = "."
    orch.run([job("a", "echo $PYTHONPATH > seen; orch list")])
    assert orch.words("seen") == ["."]


def test_a_job_that_only_submits_lends_no_slots(orch):
    orch.write([job("inner")], "inner.json")
    orch("submit", orch.write([job("outer", "orch submit inner.json")]))
    orch("wait", 1)
    assert orch.json("wait", 2)["max_parallel"] is None


@pytest.mark.parametrize(
    "command",
    [
        "orch run inner.json",
        "orch wait $(orch submit inner.json)",
        "orch watch $(orch create inner.json)",
    ],
)
def test_a_job_that_fills_the_machine_lends_its_slots_while_it_waits(orch, command):
    cpus = len(os.sched_getaffinity(0))
    orch.write([job("inner", gate("go"))], "inner.json")
    outer = [job("outer", command, resource_requirements="r")]
    orch("submit", orch.write(outer, **resources(r={"num_cpus": cpus})))
    orch.reach("go")
    assert orch.json("status", 2)["max_parallel"] == cpus
    orch.touch("go")
    orch("wait", 1)
    assert orch.json("status", 2)["max_parallel"] is None


def test_a_workflow_whose_folder_has_moved_resumes_with_here(orch):
    (orch.folder / "sub").mkdir()
    (orch.folder / "bin").mkdir()
    orch.env["PATH"] += f":{orch.folder}/bin"
    last = job("c", "echo $PATH > seen", depends_on=["b"], workspace="sub")
    orch.run([*chain("ab", "echo said; [ $ORCH_JOB_NAME = a -o -e fixed ]"), last], code=1)
    orch("reset-status", 1, "--failed-only")
    old, orch.folder = orch.folder, orch.folder.rename(orch.folder.with_name("moved"))
    orch.touch("fixed")
    assert "orch run 1 --here" in orch("run", 1, code=2).stderr
    assert "its id" in orch("run", "workflow.json", "--here", code=2).stderr
    orch("run", 1, "--here", "--dry-run")
    assert orch.json("status", 1)["folder"] == str(old)
    orch("run", 1, "--here")
    assert orch("logs", "a").stdout == orch("logs", "b").stdout == "said\n"
    assert f"{orch.folder}/bin" in orch.read("sub/seen").strip().split(":")
    assert not old.exists()


@pytest.mark.parametrize(
    "work",
    [
        ["--", "echo said; touch ran"],
        ["--workspace", ".", "--", "echo said; touch ran"],
        ["--workflow", "w.json"],
    ],
)
def test_a_schedule_follows_the_link_that_it_was_added_through(orch, work):
    for release, command in (("r1", "false"), ("r2", "echo said; touch ran")):
        (orch.folder / release).mkdir()
        orch.write([job("s", command)], f"{release}/w.json")
    link = orch.folder / "current"

    def point_at(release):
        link.unlink(missing_ok=True)
        link.symlink_to(release)

    point_at("r1")
    inside = {"cwd": link, "env": orch.env | {"PWD": str(link)}}
    orch("schedule", "add", "s", "--every", "9h", *work, **inside)
    point_at("r2")
    orch("wait", orch.json("schedule", "trigger", "s")["workflow_id"])
    assert orch.has("r2/ran") and not orch.has("r1/ran")
    point_at("r1")
    assert orch("logs", "s").stdout == "said\n"


def test_a_pwd_that_names_another_folder_is_ignored(orch):
    orch.env["PWD"] = "/usr"
    orch("schedule", "add", "s", "--every", "9h", "--", "true")
    assert orch.json("schedule", "show", "s")["folder"] == str(orch.folder)


def test_a_posix_time_zone_is_used_or_refused_but_never_taken_for_utc(orch):
    daily = ("--cron", "0 9 * * *", "--", "true")
    orch("schedule", "add", "s", *daily, env=orch.env | {"TZ": "JST-9"})
    assert orch.json("schedule", "next", "s")[0].endswith("T09:00:00+09:00")
    orch.env["TZ"] = "CET-1CEST,M3.5.0,M10.5.0/3"
    assert "--timezone" in orch("schedule", "add", "t", *daily, code=2).stderr
    orch("schedule", "add", "t", "--every", "9h", "--", "true")
    assert "--timezone" in orch("schedule", "edit", "t", *daily, code=2).stderr


def test_a_path_expands_only_home_and_the_variables_that_are_set():
    environment = {"HOME": "/h", "A": "a"}
    assert place_of("~/$A/${A}$B", "/f", environment) == "/h/a/a$B"
    assert place_of("price$5${$}A~", "/f", environment) == "/f/price$5$A~"


def test_an_edit_that_drops_a_variable_uncovers_the_submitters(orch):
    orch.env["MODE"] = "submitter"
    jobs = [job("a", "echo $MODE >> seen")]
    orch.run(jobs, env={"MODE": "file"})
    for number, env in enumerate(({"MODE": "edited"}, {})):
        jobs[0]["command"] += f" # {number}"
        orch("reinitialize", 1, "--spec", orch.write(jobs, env=env))
        orch("run", 1)
    assert orch.words("seen") == ["file", "edited", "submitter"]


def test_json_is_our_option_only_where_it_is_parsed_as_one(orch):
    for words in (["--", "tool", "--json"], ["tool", "--json"]):
        assert orch("exec", "--profile", "absent", *words, code=2).stdout == ""
    assert orch("exec", "--bad", "--", "tool", "--json", code=2).stdout == ""
    for words in (["--json", "status", 9], ["status", "--json"]):
        assert "error" in json.loads(orch(*words, code=2).stdout)


def test_a_prefix_says_how_a_job_is_looked_up(orch):
    orch.run([job("alpha"), job("1"), job("id:9"), job("name:x")])
    assert [orch.json("show", key)["id"] for key in ("1", "name:1", "name:x")] == [1, 2, 4]
    assert "no job 9" in orch("show", "id:9", code=2).stderr
    assert 'no job "alpah". Did you mean "alpha"?' in orch("show", "name:alpah", code=2).stderr


async def test_a_daemon_that_does_not_come_up_in_time_is_ended(tmp_path, monkeypatch):
    monkeypatch.setattr(spawning, "_TIMEOUT_SECS", 0.1)
    seen, identify = [], spawning.processes.identify
    words = [sys.executable, "-c", "import time; time.sleep(100)"]
    async with open_store(Home(tmp_path / "home")) as store:
        monkeypatch.setattr(spawning.processes, "identify", lambda p: seen.append(p) or identify(p))
        with pytest.raises(Conflict, match="did not start"):
            await spawning.launch(store, "server", words, "/", os.environ)
    await trio.to_thread.run_sync(wait_for, lambda: not is_running(seen[0]))
