import time
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from config.home import Home
from config.settings import Settings
from orchestrator.operations.schedules import schedules
from orchestrator.schedules.times import future_time
from orchestrator.store.db.database import open_store
from tests.schedules.support import add, all_done, fire
from tests.support.orch import wait_for

LATER = "2100-01-01T00:00:00+00:00"


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("18:00", "2025-03-29T18:00:00+01:00"),
        ("12:00", "2025-03-30T12:00:00+02:00"),
        ("2:30", "2025-03-30T03:30:00+02:00"),  # The clocks jump over it.
        ("2025-07-01 09:00", "2025-07-01T09:00:00+02:00"),
        ("2025-07-01T09:00Z", "2025-07-01T11:00:00+02:00"),
    ],
)
def test_a_time_is_read_in_the_schedules_zone(written, meant):
    noon = datetime.fromisoformat("2025-03-29T12:00+01:00").timestamp()
    assert future_time(written, ZoneInfo("Europe/Paris"), noon) == meant


def test_it_runs_once_though_no_supervisor_was_up_at_its_time(orch):
    orch("schedule", "add", "s", "--at", LATER, "--catch-up", "none", "--", "echo x >> ran")
    assert "once at 2" in orch("schedule", "list").stdout
    past = int(time.time()) - 3600
    written = datetime.fromtimestamp(past, UTC).isoformat()
    orch.sql(  # As if it had been added two hours ago.
        "UPDATE schedules SET spec = json_set(spec, '$.at', ?), next_at = ?, checkpoint = ?",
        *(written, past, past - 3600),
    )
    assert not orch.json("schedule", "edit", "s", "--timezone", "Asia/Tokyo")["done"]
    orch("supervisor", "start")
    wait_for(lambda: orch.json("schedule", "show", "s")["done"])
    all_done(orch)
    assert orch.words("ran") == ["x"]
    assert "done" in orch("schedule", "list").stdout.split()
    orch("schedule", "pause", "s")
    assert orch.json("schedule", "resume", "s")["next_at"] is None
    again = orch.json("schedule", "edit", "s", "--at", "18:00")
    assert again["next_at"] and not again["done"] and again["at"].endswith("T18:00:00+09:00")


async def test_a_time_that_passes_during_a_pause_is_recorded_as_skipped(orch, monkeypatch):
    after = datetime.fromisoformat(LATER).timestamp() + 5
    async with open_store(Home(orch.home)) as store:
        await add(store, at=LATER, paused=True)
        monkeypatch.setattr(time, "time", lambda: after)
        resumed = await schedules.set_paused(store, "s", False)
        assert resumed.done and [one.status for one in resumed.windows] == ["skipped"]
        await fire(store, after)
        assert not (await schedules.edit(store, Settings(), "s", {"every": "1h"})).done
    assert orch.sql("SELECT id FROM workflows") == []


def test_one_time_over_http(server):
    body = {"name": "s", "command": "true", "timezone": "UTC"}
    for timing, said in (
        ({"at": "2020-01-01T00:00"}, "has passed"),
        ({"at": "0001-01-01T00:00+14:00"}, "at: "),
        ({"at": "25:00"}, "not a usable time"),
        ({"at": "9999-12-31T23:59"}, "not a usable time"),
        ({"at": LATER, "every": "1h"}, "Give one of them"),
    ):
        refused = server.post("/schedules", json=body | timing)
        assert refused.status_code == 400 and said in refused.text
    added = server.post("/schedules", json=body | {"at": LATER}).json()
    assert added["coming"] == [added["next_at"]] == ["2100-01-01T00:00:00Z"]
    assert server.put("/schedules/s", json=added).json()["at"] == LATER
