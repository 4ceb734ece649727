from datetime import datetime
from zoneinfo import ZoneInfo

from config.home import Home
from orchestrator.store.db.database import open_store
from tests.schedules.support import add, all_done, daily_file, fire


def test_inputs_are_stored_edited_by_name_and_overridden_by_a_trigger(orch):
    when = "--every", "9h", "--timezone", "Pacific/Kiritimati"
    work = "--workflow", daily_file(orch), "-i", "day={scheduled_date}"
    orch("schedule", "add", "s", *when, *work)
    own = {"day": "{scheduled_date}", "tag": "a;b"}
    assert orch.json("schedule", "edit", "s", "-i", "tag=a;b")["inputs"] == own
    orch("schedule", "trigger", "s", "--input", "tag={scheduled_for}")
    orch("schedule", "trigger", "s", "-i", "day=2025-03-01")
    all_done(orch)
    (day, moment), second = (line.split(",") for line in orch.words("ran"))
    local = datetime.fromisoformat(moment).astimezone(ZoneInfo("Pacific/Kiritimati"))
    assert day == str(local.date()) and second == ["2025-03-01", "a;b"]
    assert orch.json("schedule", "show", "s")["inputs"] == own
    fresh = orch.json("schedule", "edit", "s", "--unset", "inputs", "-i", "day=2025-01-01")
    assert fresh["inputs"] == {"day": "2025-01-01"}
    orch("schedule", "edit", "s", "--", "true")
    assert orch.json("schedule", "show", "s")["inputs"] is None
    assert "runs none" in orch("schedule", "trigger", "s", "-i", "a=b", code=2).stderr


async def test_each_replayed_window_gets_its_own_inputs(orch):
    work = {"command": None, "workflow": str(orch.folder / daily_file(orch))}
    work["workspace"] = str(orch.folder)
    async with open_store(Home(orch.home)) as store:
        added = await add(
            store, cron="@daily", catch_up="all", inputs={"day": "{scheduled_date}"}, **work
        )
        now = added.coming[2].timestamp() + 3600
        await fire(store, now, serving_since=now)
    orch("supervisor", "start")
    all_done(orch)
    assert orch.words("ran") == [f"{one.date()},plain" for one in added.coming[:3]]


def test_inputs_over_http(server):
    orch = server.orch
    body = {"name": "s", "every": "9h", "workflow": str(orch.folder / daily_file(orch))}
    for wrong, said in (
        ({}, "day"),
        ({"inputs": {"day": "soon"}}, "soon"),
        ({"inputs": {"day": "2025-03-01", "tga": "x"}}, "tga"),
        ({"inputs": {"day": "2025-03-01", "tag": "{scheduled_day}"}}, "{scheduled_date}"),
        ({"inputs": {"day": "2025-03-01"}, "workflow": None, "command": "true"}, "runs none"),
    ):
        refused = server.post("/schedules", json=body | wrong)
        assert refused.status_code == 400 and said in refused.text
    assert server.get("/schedules").json() == []
    server.post("/schedules", json=body | {"inputs": {"day": "2025-03-01"}})
    assert server.post("/schedules/s/trigger", json={"inputs": {"day": 5}}).status_code == 400
    server.post("/schedules/s/trigger", json={"inputs": {"tag": "x"}})
    server.settle()
    assert orch.words("ran") == ["2025-03-01,x"]
