import json

import pytest
from playwright.sync_api import expect

from tests.support.agents import configure, script
from tests.support.orch import gate, wait_for
from tests.support.specs import complaining, job, sweep

pytestmark = [pytest.mark.real, pytest.mark.xdist_group("browser")]


def test_the_overview_puts_trouble_first_and_starts_a_missing_supervisor(screen, server, orch):
    screen.open("overview")
    server.submit([job("broken", "exit 7"), job("busy", gate("go"))])
    attention = screen.card("Needs attention")
    screen.sees("exit code 7", attention)
    screen.sees("busy", screen.card("Running"))
    orch.touch("go")
    screen.press("Day")
    expect(screen.page.get_by_role("img", name="1 attempt succeeded and 1 failed")).to_be_visible()
    orch("supervisor", "stop")
    screen.press("Start one", attention)
    wait_for(orch.supervisor)
    expect(attention).not_to_contain_text("no supervisor")


def test_an_agent_is_tried_opens_its_circuit_is_reset_and_gets_its_dead_letter(screen, orch):
    configure(orch, "retry = { max_attempts = 1 }\ncircuit_breaker = { failure_threshold = 1 }")
    screen.open("agents/a")
    screen.sees("retry.max_attempts1", screen.card("Effective settings"))
    screen.field("Action").fill("do")
    for payload, words in (
        ("{", "Payload is not JSON"),
        ('{"data": "pong"}', "pong"),
        ('{"data": [9007199254740993]}', "9007199254740993"),  # No float holds this one.
        (json.dumps(script(503, {})), "it went wrong"),
    ):
        screen.field("Payload").fill(payload)
        screen.press("Call")
        screen.sees(words, screen.card("Try a call").locator("[role=alert], pre"))
    screen.sees("open, probe in")
    expect(screen.card("Recent calls").locator("tbody tr")).to_have_count(3)
    screen.follow("Overview")
    screen.sees("a is not being called", screen.card("Needs attention"))
    screen.follow("Agents")
    screen.press("Reset", screen.row("unhealthy"))
    expect(screen.row("unhealthy")).to_have_count(0)
    screen.press("Requeue")
    screen.sees("None.", screen.card("Dead letters"))
    screen.excuse("502")


def test_a_sweep_of_ten_thousand_is_one_node_and_can_be_canceled(screen, server):
    server.submit([job("first", gate("go")), sweep("part", 10_000, depends_on=["first"])])
    screen.open("workflows")
    screen.row("10,000 blocked").click()
    nodes = screen.card("Graph").get_by_role("button")
    expect(nodes).to_have_text(["firstrunning", "part_{i}×10,00010,000 blocked"])  # noqa: RUF001
    nodes.last.click()
    screen.sees("and 9,940 more")
    screen.sees("first", screen.card("Timeline"))
    expect(screen.card("Runners")).to_have_count(0)
    screen.confirm("Cancel")
    screen.sees("10,001 canceled")


def test_a_workflow_is_recovered_after_a_dry_run_and_its_failures_retried(screen, server, orch):
    slow = job("slow", "[ -e quick ] || sleep 9", timeout_secs=1)
    server.settle(server.submit([slow, job("broken", "[ -e mended ]")]))
    orch.touch("quick", "mended")
    screen.open("workflows/1")
    screen.press("Recover")
    screen.sees("1 job would run again", screen.top)
    screen.sees("Left alone", screen.row("broken"))
    assert server.get("/workflows/1").json()["counts"] == {"failed": 1, "terminated": 1}
    screen.press("Recover 1 job")
    screen.sees("1 completed, 1 failed")
    screen.press("Retry failed")
    screen.sees("2 completed")


def test_triage_judges_a_job_or_a_group(screen, server):
    flaky = sweep("flaky", 3, complaining("Connection refused by node {i}", until_attempt=2))
    server.settle(server.submit([flaky, job("bad", complaining("typo"))], use_pending_failed=True))
    flag = {"job_id": 4, "action": "fail", "confidence": 0.1, "reason": "a person should look"}
    server.post("/workflows/1/classify", json={"classifications": [flag], "by": "ai:claude"})
    screen.open("overview")
    screen.sees("4 jobs failed in a way that no rule matches")
    screen.follow("Triage")
    group = screen.card("Connection refused")
    screen.sees("hint: transient", group)
    screen.sees("a person should look", screen.card("typo"))
    for name, verdict in (("flaky_1", screen.press), ("flaky_2", screen.confirm)):
        row = group.get_by_role("row").filter(has_text=name)
        verdict("Retry" if name == "flaky_1" else "Fail", row)
        expect(row).to_have_count(0)
    screen.press("Retry all", group)
    screen.confirm("Fail all", screen.card("typo"))
    screen.sees("No job awaits a decision")
    assert server.settle()["counts"] == {"completed": 2, "failed": 2}


def test_prompts_profiles_and_schedules_are_made_edited_run_and_removed(screen, server):
    def save(**fields):
        for name, value in fields.items():
            screen.field(name).fill(value)
        screen.press("Save")
        expect(screen.page.get_by_role("dialog")).to_have_count(0)

    screen.open("profiles")
    screen.press("New profile")
    save(Name="ai", Command='echo "$MOOD $PROMPT"', Environment="MOOD=glad")
    screen.row("ai").get_by_role("link").click()
    expect(screen.field("Environment")).to_have_value("MOOD=glad")
    server.patch("/profiles/ai", json={"timeout_secs": 50})
    save(Environment="MOOD=calm")
    assert server.get("/profiles/ai").json()["timeout_secs"] == 50
    screen.follow("Prompts")
    screen.press("New prompt")
    save(Name="é p", Text="one")
    screen.follow("é p")
    save(Text="two")
    screen.press("Run now")
    screen.field("Workspace").click()
    screen.press("Run")
    screen.sees("calm two", screen.card("Output"))

    screen.open("schedules")
    screen.press("New schedule")
    screen.field("What it runs").select_option("profile")
    screen.field("Prompt").select_option("é p")
    screen.field("Name").fill("s")
    screen.field("When").fill("0 0 31 2 *")
    screen.press("Save")
    screen.sees("never", screen.top.get_by_role("alert"))
    save(When="@yearly")
    screen.press("Pause")
    screen.sees("paused", screen.row("@yearly"))
    screen.press("Run now")
    screen.sees("completed", screen.page.get_by_role("dialog", name="Run 2"))
    screen.press("Close")
    screen.press("Resume")
    screen.open("schedules/s")
    screen.sees("Jan 1", screen.top)
    save(When="1s")
    expect(screen.page.locator(".result.good").first).to_be_visible()
    screen.open("schedules/s")
    screen.confirm("Remove")
    screen.sees("No schedules yet")
    screen.excuse("400")


def test_an_allowed_failure_or_an_approval_is_not_a_failed_workflow(screen, server):
    server.settle(server.submit([job("a", "false", allow_failure=True)], name="lenient"))
    server.settle(server.submit([{"name": "ask", "approval": "Go on?"}], name="asking"))
    for number, name, status in ((1, "lenient", "completed"), (2, "asking", "awaiting approval")):
        screen.open(f"workflows/{number}")
        expect(screen.page.get_by_role("heading", name=name)).to_contain_text(status)
