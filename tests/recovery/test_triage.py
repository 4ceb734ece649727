import json
import sys
from pathlib import Path

import pytest

from tests.support.listener import open_listener
from tests.support.orch import gate, wait_for
from tests.support.specs import complaining, job, resources, sweep

STAND_IN = Path(__file__).parents[1] / "support/stand_in_ai.py"
MIXED = [
    job("fetch", complaining("Connection refused", 2), resource_requirements="r"),
    job("parse", f"{sys.executable} -c 'def'"),
    job("publish", depends_on=["parse"]),
]
KEYS = {"use_pending_failed": True, **resources(r={"memory": "100m"})}


@pytest.fixture
def claude(orch):
    """Put a stand-in named `claude` on a private PATH, which holds no real AI tool."""
    (private := orch.folder / "bin").mkdir()
    (private / "bash").symlink_to("/bin/bash")
    (private / "sleep").symlink_to("/bin/sleep")
    orch.env |= {"PATH": str(private), "AI_NOTES": str(orch.folder / "notes")}

    def install(script=f'exec {sys.executable} {STAND_IN} "$@"', name="claude"):
        (private / name).write_text(f"#!/bin/sh\n{script}\n")
        (private / name).chmod(0o755)

    return install


def notes(orch):
    return (
        [json.loads(line) for line in orch.read("notes").splitlines()] if orch.has("notes") else []
    )


def test_a_thousand_failures_read_as_a_few_groups_which_can_be_classified_whole(orch):
    jobs = [
        sweep("net", 700, complaining("Connection refused: 10.0.{i}.1 /data/{i}/in", 2)),
        sweep("bug", 300, complaining("IndexError: row {i}")),
        job("after", depends_on=["bug_1"]),
    ]
    orch.json("run", orch.write(jobs, use_pending_failed=True), code=3)
    net, bug = orch.json("triage", 1)
    assert [(one["count"], one["hint"]) for one in (net, bug)] == [
        (700, "transient"),
        (300, "permanent"),
    ]
    assert "| IndexError: row 1" in orch("triage", 1).stdout
    orch("classify", 1, "--group", bug["id"], "--action", "retry", "--dry-run")
    assert orch.json("triage", 1, "--history") == []
    orch("classify", 1, "--group", bug["id"], "--action", "fail")
    orch("classify", 1, "--group", net["id"], "--action", "retry", "--reason", "it is back")
    assert orch.json("run", 1, code=1)["counts"] == {"completed": 700, "failed": 300, "canceled": 1}
    last = orch.json("triage", 1, "--history")[-1]
    assert (last["action"], last["reason"], last["outcome"]) == ("retry", "it is back", "completed")


def test_classify_sets_limits_and_refuses_by_name_a_job_that_is_not_pending(orch):
    orch.run(MIXED, code=3, **KEYS)
    options = ("classify", 1, "--action", "retry", "--job")
    assert '"publish" is blocked' in orch(*options, "publish", code=2).stderr
    assert "512m" in orch(*options, "fetch", "--memory", "lots", code=2).stderr
    told = orch(*options, "fetch", "--memory", "1g", "--runtime", "PT1H").stdout
    assert "memory 100m -> 1g, runtime unlimited -> 1h00m" in told
    assert (orch.jobs()["fetch"]["status"], orch.jobs()["fetch"]["attempt_id"]) == ("ready", 2)


def test_an_ai_retries_the_transient_and_fails_the_permanent_while_other_jobs_run(orch, claude):
    claude()
    orch.settings('[triage.mcp_servers.site]\ncommand = ["site-mcp"]')
    orch("create", orch.write([*MIXED, job("long", gate("go"))], **KEYS))
    watcher = orch.start("watch", 1, "--ai-recovery")
    wait_for(lambda: orch.json("status", 1)["counts"].get("canceled"))
    orch.touch("go")
    orch.finish(watcher, 1)
    assert [one["status"] for one in orch.jobs().values()] == [
        "completed",
        "failed",
        "canceled",
        "completed",
    ]
    history = {one["name"]: one for one in orch.json("triage", 1, "--history")}
    assert (
        history["fetch"].items()
        >= {"by": "claude", "outcome": "completed", "changes": "memory 100m -> 200m"}.items()
    )
    first = notes(orch)[0]
    assert first["argv"][-4:] == ["--tools", "", "--allowedTools", "mcp__site,mcp__orch"]
    assert [
        name for name in first["tools"] if not name.startswith(("list_", "get_", "check_"))
    ] == ["classify_and_resolve_failures"]


def test_an_ai_sees_its_earlier_verdicts_and_has_a_bounded_number_of_retries(orch, claude):
    claude(name="my-ai")
    orch.settings("""
        [triage]
        max_ai_retries = 1
        tools.mine.command = ["my-ai", "--print", "{prompt}", "--mcp-config", "{mcp_config}"]
    """)
    orch.run([job("a", complaining("Connection refused"))], code=3, use_pending_failed=True)
    for expected in ("retry", "flag"):
        done = orch.json("recover", 1, "--ai-recovery", "--ai-agent", "mine")
        assert [one["action"] for one in done["verdicts"]] == [expected]
        orch("wait", 1, code=3)
    assert notes(orch)[1]["seen"]["groups"][0]["earlier_verdicts"][0]["outcome"] == "failed"
    assert orch.json("triage", 1)[0]["flagged"] == 1


@pytest.mark.parametrize(
    ("script", "reason"),
    [
        (None, "not on PATH"),
        ("echo log in first >&2; exit 1", "log in first"),
        ("echo Invalid API key; exit 1", "It said: Invalid API key"),
        ("sleep 600", "timed out"),
    ],
)
def test_if_the_ai_is_missing_or_fails_jobs_stay_pending_and_the_message_says_why(
    orch, claude, script, reason
):
    orch.settings("[triage]\ntimeout_secs = 1")
    if script:
        claude(script)
    orch.run([job("a", "false")], code=3, use_pending_failed=True)
    assert reason in orch("recover", 1, "--ai-recovery", code=3).stderr
    if script:  # It was tried twice, and one more failure opens its circuit.
        assert "temporarily unavailable" in orch("recover", 1, "--ai-recovery", code=3).stderr
    assert orch.jobs()["a"]["status"] == "pending_failed"


def test_the_llm_router_needs_no_tool(orch):
    orch.run(MIXED, code=3, **KEYS)
    by_hint = {group["hint"]: group["id"] for group in orch.json("triage", 1)}
    verdicts = [
        {"group": by_hint["transient"], "action": "retry", "confidence": 0.9},
        {"group": by_hint["permanent"], "action": "fail", "confidence": 0.2},
    ]
    with open_listener() as llm:
        llm.replies = [(200, {"choices": [{"message": {"content": json.dumps(verdicts)}}]}, {})]
        orch.settings(f'[llm.own]\nbase_url = "{llm.url}"\nmodel_name = "m"')
        orch("recover", 1, "--ai-recovery", "--ai-agent", "llm_router_agent")
    assert "SyntaxError" in llm.requests[0].body["messages"][0]["content"]
    assert orch.json("wait", 1, code=3)["counts"] == {
        "blocked": 1,
        "completed": 1,
        "pending_failed": 1,
    }


def test_a_raise_stops_at_the_machine_and_recover_respects_a_verdict(orch):
    orch.run(MIXED, code=3, **KEYS)
    orch("classify", 1, "--job", "fetch", "--action", "retry", "--memory", "900t")
    orch("classify", 1, "--job", "parse", "--action", "fail")
    assert orch.json("recover", 1, "--retry-unknown")["retried"] == []
    assert orch.json("wait", 1, code=1)["counts"] == {"completed": 1, "failed": 1, "canceled": 1}
