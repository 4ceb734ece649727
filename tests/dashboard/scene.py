"""A server with a little of everything that the dashboard can show."""

import json
import shlex

from tests.support.agents import SCRIPTED, script
from tests.support.orch import gate, wait_for
from tests.support.repositories import Repository
from tests.support.specs import complaining, job, sweep

ANSWER = "The retry loop never gave up.\n\nIt now stops after five tries, and a note explains why."
QUESTION = "Publish release 4.2.0 to production? It migrates the orders table."
_EDITS = r"""printf 'for attempt in range(5):\n    send(order)\n' > a.txt
mv src/b.txt src/notes.txt
printf '\0\377' > logo.png
"""


def add_claude(server):
    """Add a profile whose tool is a stand-in. It edits three files, and reports its usage."""
    result = {
        "type": "result",
        "subtype": "success",
        "is_error": False,
        "session_id": "5f0c1d9e-7b52-4a36-9c1e-2d8a41b07e63",
        "result": ANSWER,
        "usage": {"input_tokens": 48_210, "output_tokens": 1_932},
        "total_cost_usd": 0.42,
        "permission_denials": [{"tool_name": "Bash", "tool_input": {"command": "git push"}}],
    }
    path = server.orch.folder.parent / "tools" / "claude"
    begun = {"type": "system", "subtype": "init", "session_id": result["session_id"]}
    events = shlex.quote(f"{json.dumps(begun)}\n{json.dumps(result)}")
    path.write_text(f"#!/bin/bash\ncat > /dev/null\n{_EDITS}echo {events}")
    path.chmod(0o755)
    profile = {"name": "claude", "preset": "claude", "access": "edit", "daily_budget_usd": 20}
    server.post("/profiles", json=profile).raise_for_status()
    return Repository(server.orch.folder.parent / "shop")


def populate(server):
    """Return the ids of the runs that are worth opening, by what they are."""

    def post(path, **body):
        return server.post(path, json=body).raise_for_status().json()

    def latest(**wanted):
        return wait_for(lambda: server.get("/runs", params=wanted).json()["items"])[0]["id"]

    once = f"command = {SCRIPTED}\nretry = {{ max_attempts = 1 }}"
    server.orch.settings(
        f"[agents.geocoder]\n{once}\ncircuit_breaker.failure_threshold = 1\n"
        f"circuit_breaker.cooldown_ms = 900000\n[agents.summarizer]\n{once}\n"
    )
    shop = add_claude(server)
    nightly = [
        job("extract_orders", "echo 18204 rows"),
        sweep("transform_region", 4, depends_on=["extract_orders"]),
        job("load_warehouse", complaining("permission denied"), depends_on=["transform_region_1"]),
        job("send_report", depends_on=["load_warehouse"]),
    ]
    release = [job("build"), {"name": "sign_off", "approval": QUESTION, "depends_on": ["build"]}]
    refused = complaining("Connection refused by mirror-{i}.downloads.internal.example.com:8443")
    workflows = [
        server.submit(nightly, name="nightly-sales"),
        server.submit(release, name="release"),
        server.submit([sweep("download", 2, refused)], name="mirrors", use_pending_failed=True),
    ]
    post("/prompts", name="fix-flaky-tests", text="Find the flakiest test, and fix its cause.")
    work = {"profile": "claude", "prompt": "fix-flaky-tests", "workspace": str(shop.path)}
    work |= {"worktree": True, "check": "grep range a.txt && echo 12 passed"}
    post("/schedules", name="nightly-fixes", cron="30 2 1 1 *", **work)
    post("/schedules", name="backup", every="6h", command="pg_dump shop > shop.sql", paused=True)
    workflows.append(post("/schedules/nightly-fixes/trigger")["workflow_id"])
    wait_for(lambda: server.get("/agents/geocoder/settings").is_success)
    outage = script({"code": 503, "error": "maps.example.com answered 503 Service Unavailable"})
    server.post("/agents/geocoder/call", json={"action": "locate", "payload": outage})
    post("/agents/summarizer/call", action="summarize", payload={"data": {"words": 120}})
    post("/agents/summarizer/pause")
    for workflow in workflows:
        server.settle(workflow)
    server.submit([job("train_model", f"echo epoch 1; {gate('trained')}")], name="training")
    server.orch.reach("trained")
    return {
        "ai": latest(profile="claude"),
        "approval": latest(search="sign_off"),
        "call": latest(agent="summarizer"),
        "failed": latest(search="load_warehouse"),
        "running": latest(status="running"),
    }
