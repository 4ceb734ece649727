from tests.support.orch import gate, wait_for


def test_prompts_profiles_and_schedules_are_added_edited_and_removed(server):
    bodies = {
        "prompts": ({"text": "a"}, {"text": "b"}),
        "profiles": ({"command": "true", "env": {"TOKEN": "secret"}}, {"timeout_secs": 5}),
        "schedules": ({"every": "1h", "profile": "é x", "prompt": "é x"}, {"cron": "@daily"}),
    }
    for kind, (first, change) in bodies.items():
        added = server.post(f"/{kind}", json={"name": "é x", **first})
        assert added.status_code == 201 and "secret" not in added.text
        assert server.post(f"/{kind}", json={"name": "é x", **first}).status_code == 409
        assert server.patch(f"/{kind}/é x", json={"nmae": 1}).status_code == 400
        changed = server.patch(f"/{kind}/é x", json=change).json()
        assert change.items() <= changed.items() and server.get(f"/{kind}").json() == [changed]
        assert server.put(f"/{kind}/é x", json=changed).status_code == 200
    assert "é x" in [row["agent_id"] for row in server.get("/agents").json()]
    assert len(server.get("/schedules/é x/next?count=3").json()) == 3
    run = server.post("/schedules/é x/trigger").json()["job_id"]
    assert server.get(f"/runs/{run}").json()["prompt_text"] == "b"
    for kind in reversed(bodies):
        assert server.delete(f"/{kind}/é x").status_code == 200
        assert server.get(f"/{kind}/é x").status_code == 404


def test_a_run_is_started_killed_retried_rerun_and_paged(server):
    orch = server.orch
    body = {"command": rf"printf '\e[1mbold\e[0m\n'; {gate('go')}", "pty": True}
    assert server.post("/runs", json=body).json()["trigger"] == "api"
    orch.reach("go")
    wait_for(lambda: server.get("/runs/1/samples").json())
    assert server.get("/jobs/1/logs?clean=true").json()["text"] == "bold\n"
    server.post("/runs/1/kill")
    wait_for(lambda: server.get("/runs/1").json()["status"] == "killed")
    orch.touch("go")
    assert server.post("/runs/1/retry").json()["attempt_id"] == 2
    assert server.post("/runs/1/rerun").json()["id"] == 2
    wait_for(lambda: len(server.get("/runs?status=completed").json()["items"]) == 2)
    first = server.get("/runs?limit=1&search=bold").json()
    rest = server.get(f"/runs?limit=1&search=bold&cursor={first['next_cursor']}").json()
    assert [run["id"] for run in first["items"] + rest["items"]] == [2, 1]
    assert rest["next_cursor"] is None
    for text, found in (("BO", 2), ("e", 2), ("ne", 2), ("zq", 0), ('"', 0), ("%", 0)):
        assert len(server.get("/runs", params={"search": text}).json()["items"]) == found


def test_an_edit_drops_what_no_longer_fits_and_never_loses_a_secret(server, orch):
    server.post("/profiles", json={"name": "claude", "env": {"KEY": "secret"}})
    renamed = {"env": {"KEY": None, "NEW_KEY": "********"}}
    assert server.patch("/profiles/claude", json=renamed).status_code == 400
    assert "codex" in server.patch("/profiles/claude", json={"preset": "codex"}).json()["command"]
    server.post("/schedules", json={"name": "s", "every": "9h", "command": "a", "timeout_secs": 5})
    file = str(orch.folder / orch.write([{"name": "a", "command": "true"}]))
    assert server.patch("/schedules/s", json={"workflow": file}).json()["timeout_secs"] is None


def test_a_sort_covers_every_page_and_puts_runs_with_no_value_last(server, orch):
    def names(**query):
        page = server.get("/runs", params={"limit": 3, **query}).json()
        more = names(**query | {"cursor": page["next_cursor"]}) if page["next_cursor"] else ""
        return "".join(one["name"] for one in page["items"]) + more

    jobs = [{"name": name, "command": "false" if name == "d" else "true"} for name in "bCad"]
    server.settle(server.submit([*jobs, {"name": "e", "command": "true", "depends_on": ["d"]}]))
    orch.sql("UPDATE attempts SET started_at = job_id, ended_at = 9, peak_memory = job_id % 3")
    assert names(sort="name") == "abCde"
    assert names(sort="started") == names(sort="-duration") == "bCade"
    assert names(sort="duration") == "daCbe"
    assert names(sort="-memory") == "Cdbae"
    assert names(sort="-name", status="failed,canceled") == "ed"
    assert names(sort="name", search="true") == "abCe"
    assert server.get("/runs?sort=colour").status_code == 400
