import json
import os
import random
import signal
import sqlite3
import time
from datetime import datetime

import pytest

from config.home import Home
from config.settings import Settings
from orchestrator.operations.schedules import scheduler, schedules
from orchestrator.store import lifecycle
from orchestrator.store.db.database import open_store
from orchestrator.store.graph.creating import Submitter
from orchestrator.store.schedules import start_next_in_line
from protocol.messages import WindowDue
from tests.support.agents import configure
from tests.support.orch import gate, is_running, wait_for
from tests.support.specs import job


async def hourly(store, **keys):
    """Return a function that fires as it would that many hours from now."""
    here = Submitter(str(store.home.path), str(store.home.path), {})
    given = {"name": "s", "every": "1h", "command": "true", **keys}
    start = (await schedules.add(store, Settings(), given, here)).next_at.timestamp() - 3600

    async def fire(hours, serving_since=0, epoch=0):
        term = WindowDue(epoch, start + serving_since * 3600)
        await scheduler.fire(store, Settings(), "s", term, start + hours * 3600)
        await store.write(start_next_in_line, (), 0)
        return [one.status for one in reversed(await schedules.list_windows(store, "s", 99))]

    return fire


@pytest.mark.parametrize(
    ("overlap", "windows", "states"),
    [
        ("skip", ["queued", "skipped", "skipped"], ["active"]),
        ("queue", ["queued"] * 3, ["active", "created", "created"]),
        ("replace", ["canceled", "canceled", "queued"], ["done", "done", "active"]),
        ("allow", ["queued"] * 3, ["active"] * 3),
    ],
)
async def test_each_rule_on_overlaps(orch, overlap, windows, states):
    async with open_store(Home(orch.home)) as store:
        fire = await hourly(store, overlap=overlap)
        assert [await fire(hour) for hour in (1, 2, 3)][-1] == windows
    assert [state for (state,) in orch.sql("SELECT state FROM workflows")] == states


async def test_all_missed_windows_are_replayed_in_turn_even_if_overlaps_are_skipped(orch):
    async with open_store(Home(orch.home)) as store:
        fire = await hourly(store, catch_up="all", max_catch_up=3)
        assert await fire(5.5, serving_since=5.5) == ["skipped"] * 2 + ["queued"] * 3
        await store.write(lifecycle.cancel, 1, None, 0)
        assert len(await fire(5.5)) == len(await fire(2)) == 5
    assert orch.sql("SELECT state FROM workflows") == [("done",), ("active",), ("created",)]


async def test_a_window_cannot_be_run_twice_nor_by_a_former_supervisor(orch):
    async with open_store(Home(orch.home)) as store:
        fire = await hourly(store, overlap="allow")
        assert await fire(1, epoch=-1) == []
        await fire(1)
        await store.write(lambda db: db.execute("UPDATE schedules SET checkpoint = anchor").close())
        with pytest.raises(sqlite3.IntegrityError):
            await fire(1)
    assert orch.sql("SELECT count(*) FROM jobs") == [(1,)]


async def test_a_file_that_has_broken_fails_its_window_and_the_next_reads_it_afresh(orch):
    file = orch.folder / orch.write([job("a")])
    async with open_store(Home(orch.home)) as store:
        fire = await hourly(store, command=None, workflow=str(file))
        orch.write([{"name": "a", "profile": "gone", "prompt": "two words"}])
        await fire(1)
        file.unlink()
        await fire(2)
        orch.write([job("b")])
        assert await fire(3) == ["failed", "failed", "running"]
    runs = [(run["name"], run["status"]) for run in orch.json("history")]
    assert runs == [("b", "queued"), ("s", "failed"), ("s", "failed")]
    assert orch.sql("SELECT count(*) FROM workflows") == [(3,)]


async def test_replayed_windows_that_cannot_start_are_reported_once(orch):
    file = orch.folder / orch.write([job("a")])
    async with open_store(Home(orch.home)) as store:
        fire = await hourly(store, command=None, workflow=str(file), catch_up="all")
        file.unlink()
        assert await fire(3.5, serving_since=3.5) == ["failed"] * 3
    (run,) = orch.json("history")
    assert "workflow.json" in orch("why", run["id"]).stdout
    orch("retry", run["id"])
    orch("wait", run["workflow_id"], code=1)


@pytest.mark.parametrize(
    ("damage", "named", "doctor_code"),
    [
        (lambda orch: orch.write([{"name": "a", "comand": "true"}]), "comand", 1),
        (lambda orch: (orch.folder / "workflow.json").unlink(), "workflow.json", 1),
        (lambda orch: (orch.folder / "space").rmdir(), "space", 1),
        (lambda orch: orch("profile", "remove", "helper"), "helper", 0),
        (lambda orch: orch("prompt", "remove", "greeting"), "greeting", 0),
    ],
    ids=["typo", "file", "folder", "profile", "prompt"],
)
def test_a_run_that_cannot_start_is_notified_and_in_the_history_and_the_doctors_report(
    orch, damage, named, doctor_code
):
    orch.settings(f'[[notifications]]\ncommand = "cat >> {orch.folder}/heard"')
    (orch.folder / "space").mkdir()
    orch("profile", "add", "helper", "--command", 'echo "$PROMPT"')
    orch("prompt", "add", "greeting", "--text", "hello")
    file = orch.write([{"name": "a", "profile": "helper", "prompt": "greeting"}])
    orch("schedule", "add", "s", "--every", "1s", "--workflow", file, "--workspace", "space")
    damage(orch)
    orch("supervisor", "start")
    wait_for(lambda: orch.has("heard") and "\n" in orch.read("heard"))
    orch("supervisor", "stop")
    heard = [json.loads(line) for line in orch.read("heard").splitlines()]
    assert {one["type"] for one in heard} == {"schedule_failed"}
    failure = heard[0]["payload"]
    assert failure["schedule"] == "s" and named in failure["error"]
    runs = {run["id"]: run for run in orch.json("history", "--schedule", "s", "--status", "failed")}
    assert runs[failure["job_id"]]["note"] == failure["error"]
    (check,) = [
        c for c in orch.json("doctor", code=doctor_code)["checks"] if c["name"] == "schedules"
    ]
    assert named in check["message"]


async def test_the_doctor_is_content_once_a_repaired_schedule_has_started(orch):
    file = orch.folder / orch.write([job("a")])
    async with open_store(Home(orch.home)) as store:
        fire = await hourly(store, command=None, workflow=str(file))
        file.unlink()
        await fire(1)
        orch.write([job("a")])
        assert "could not start" in orch("doctor").stdout
        await fire(2)
        assert "schedules:" not in orch("doctor").stdout


def test_each_window_runs_exactly_once_through_kills_and_downtime(orch):
    policy = "--every", "1s", "--catch-up", "all", "--overlap", "allow"
    added = orch("schedule", "add", "tick", *policy, "--", 'echo "$ORCH_SCHEDULED_FOR" >> ticks')
    assert "no supervisor is running" in added.stderr
    chance = random.Random(7)
    for _ in range(5):
        supervisor, seen = orch.start("supervisor", "run", "--quiet"), len(orch.words("ticks"))
        wait_for(lambda: len(orch.words("ticks")) > seen)  # noqa: B023
        time.sleep(chance.random() / 2)
        os.kill(supervisor.pid, signal.SIGKILL)
        time.sleep(chance.choice([0, 0, 2.2]))
    orch("supervisor", "start")
    orch("schedule", "pause", "tick")
    wait_for(lambda: not orch.sql("SELECT 1 FROM workflows WHERE state != 'done'"))
    ((anchor, last),) = orch.sql("SELECT anchor, max(scheduled_for) FROM schedules, windows")
    ran = sorted(datetime.fromisoformat(word).timestamp() for word in orch.words("ticks"))
    assert ran == list(range(anchor + 1, last + 1))


def test_replace_stops_the_old_run_before_it_starts_the_new(orch):
    check = "for old in $(cat go.started); do kill -0 $old && touch both; done"
    orch(
        "schedule",
        "add",
        "s",
        "--every",
        "1s",
        "--overlap",
        "replace",
        "--",
        f"{check}; {gate('go')}",
    )
    orch("supervisor", "start")
    orch.reach("go", times=2)
    assert not is_running(orch.reach("go")) and not orch.has("both")
    assert (
        orch.json("history", "--schedule", "s", "--trigger", "schedule")[-1]["status"] == "killed"
    )


def test_each_kind_of_work_can_be_scheduled_edited_and_triggered(orch):
    configure(orch)
    orch("profile", "add", "ai", "--command", 'echo "$PROMPT" > heard')
    orch("prompt", "add", "p", "--text", "hello")
    orch("schedule", "add", "s", "--cron", "0 3 29 2 *", "--timezone", "Asia/Tokyo", "--", "true")
    assert orch.json("schedule", "next", "s")[0].endswith("-02-29T03:00:00+09:00")
    for work in (
        ["--workflow", orch.write([job("a", "touch flowed")])],
        ["--agent", "a", "--action", "echo", "--payload", "{}"],
        ["--profile", "ai", "--prompt", "p"],
    ):
        orch("schedule", "edit", "s", *work)
        orch("wait", orch.json("schedule", "trigger", "s")["workflow_id"])
    assert orch.has("flowed") and orch.read("heard") == "hello\n"
    assert [run["agent"] for run in orch.json("history", "--schedule", "s")] == [
        None,
        "a",
        None,
    ]
    assert "used by the schedule s" in orch("prompt", "remove", "p", code=2).stderr
    assert orch.json("schedule", "pause", "s")["next_at"] is None
    assert orch.json("schedule", "resume", "s")["next_at"]
    orch("schedule", "remove", "s")
    assert orch.json("schedule", "list") == []


def test_a_run_keeps_its_window_when_its_file_is_read_again(orch):
    file = orch.write([job("a")])
    orch("schedule", "add", "s", "--every", "1h", "--workflow", file)
    orch("wait", orch.json("schedule", "trigger", "s")["workflow_id"])
    orch("reinitialize", 1, "--spec", orch.write([job("a", "echo $ORCH_SCHEDULED_FOR > when")]))
    orch("run", 1)
    assert datetime.fromisoformat(orch.read("when").strip()).tzinfo
