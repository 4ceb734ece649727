def add(orch, *names):
    for name in names:
        orch("schedule", "add", name, "--cron", "@yearly", "--", "true")


def test_all_schedules_are_paused_and_resumed_at_once(orch):
    assert "no schedule to pause" in orch("schedule", "pause", "--all").stdout
    add(orch, "a", "b")
    orch("schedule", "pause", "a")
    assert orch("schedule", "pause", "--all").stdout == "Paused the schedule b.\n"
    assert [one["next_at"] for one in orch.json("schedule", "list")] == [None, None]
    resumed = orch.json("schedule", "resume", "--all")
    assert [one["name"] for one in resumed if one["next_at"] and not one["paused"]] == ["a", "b"]
    for arguments in ((), ("a", "--all")):
        assert "either" in orch("schedule", "pause", *arguments, code=2).stderr


def test_the_routes_do_the_same_and_hide_no_schedule_of_their_name(orch, server):
    add(orch, "a", "pause")
    assert [one["paused"] for one in server.post("/schedules/pause").json()] == [True, True]
    assert server.post("/schedules/pause").json() == []
    assert server.get("/schedules/pause").json()["name"] == "pause"
    assert [one["paused"] for one in server.post("/schedules/resume").json()] == [False, False]
