import json

import pytest
from playwright.sync_api import expect

from tests.dashboard.scene import ANSWER, add_claude
from tests.support.agents import configure, script
from tests.support.specs import job

pytestmark = [pytest.mark.real, pytest.mark.xdist_group("browser")]


def test_approvals_are_answered_under_needs_attention_or_in_the_drawer(screen, server):
    asks = [{"name": f"ask{n}", "approval": f"Ship <b>{n}</b>?"} for n in range(1, 7)]
    server.submit([*asks, job("ship", depends_on=["ask1"])], name="release")
    screen.open("overview")
    alerts = screen.card("Needs attention").get_by_role("listitem")
    screen.sees("And 1 more.")
    screen.press("Show more")
    screen.sees("ask6 in release #1", alerts.last)
    for number, verb in ((1, "Approve"), (2, "Reject")):
        alert = alerts.filter(has_text=f"Ship <b>{number}</b>?")
        screen.press(verb, alert)
        screen.field("Comment").fill(f"reason {number}")
        screen.press(verb)
        expect(alert).to_have_count(0)
    screen.follow("ask3")
    screen.sees("awaiting approval", screen.page.get_by_role("dialog"))
    screen.press("Approve")
    screen.press("Approve", screen.page.get_by_role("dialog", name="Approve ask3"))
    screen.sees("completed", screen.page.get_by_role("dialog", name="Run 3").locator("h2").first)
    server.settle()
    jobs = [server.get(f"/jobs/{number}").json() for number in (1, 2, 7)]
    assert [one["status"] for one in jobs] == ["completed", "failed", "completed"]
    assert jobs[0]["note"].endswith(": reason 1") and jobs[1]["note"].endswith(": reason 2")


def test_a_prompt_runs_in_a_worktree_and_shows_its_answer_check_cost_and_diff(screen, server):
    shop = add_claude(server)
    screen.open("profiles")
    screen.press("Run now")
    screen.sees("It can edit files. Its daily budget is $20.00.", screen.top)
    fields = {"Text": "Fix it.", "Workspace": str(shop.path), "Check": "grep send a.txt"}
    for name, value in (fields | {"Most rounds": "2"}).items():
        screen.field(name).fill(value)
    screen.field("Work in a git worktree, on a new branch").check()
    screen.press("Run")
    screen.press("Summary", screen.page.get_by_role("dialog", name="Run 1"))
    screen.sees("Cost$0.42Tokens in48,210Tokens out1,932Checkpassed in round 1", screen.top)
    expect(screen.field("Answer")).to_have_text(ANSWER)
    expect(screen.field("Check")).to_have_text("$ grep send a.txt send(order)")
    screen.follow("See the diff")
    screen.sees("3 files changed", screen.top)
    files = screen.top.locator("details")
    expect(files.nth(0).locator("pre .bad")).to_have_text(["-one"])
    screen.sees("logo.pngbinary", files.nth(1))
    screen.sees("rename to src/notes.txt", files.nth(2))
    assert len(shop.branches()) == 1 and not shop.sh("git status --porcelain")
    screen.open("history")
    screen.sees("50,142 · $0.42", screen.row("Fix it."))


def test_a_schedule_keeps_its_check_until_it_no_longer_runs_a_prompt(screen, server):
    def save():
        screen.press("Save")
        expect(screen.page.get_by_role("dialog")).to_have_count(0)
        found = server.get("/schedules/s").json()
        screen.open("schedules/s")
        return found["check"], found["max_rounds"], bool(found["worktree"])

    server.post("/profiles", json={"name": "ai", "command": "true"})
    server.post("/schedules", json={"name": "s", "every": "9h", "profile": "ai", "text": "go"})
    screen.open("schedules/s")
    screen.field("Check").fill("make test")
    screen.field("Most rounds").fill("5")
    screen.field("Work in a git worktree, on a new branch").check()
    assert save() == ("make test", 5, True)
    screen.field("What it runs").select_option("command")
    screen.field("Command").fill("true")
    assert save() == (None, None, False)


def test_an_agent_shows_its_figures_and_is_paused_and_resumed(screen, server, orch):
    def health():
        return next(one for one in server.get("/agents").json() if one["agent_id"] == "a")

    configure(orch, "retry = { max_attempts = 1 }")
    for payload in ({"data": "pong"}, script(503)):
        server.post("/agents/a/call", json={"action": "do", "payload": payload})
    screen.open("history")
    screen.lists("a: do", "a: do")
    screen.open("history?run=1")
    expect(screen.field("Result")).to_have_text("pong")
    screen.open("agents")
    screen.sees("50%", screen.row("it went wrong").first)
    screen.press("Pause", screen.row("it went wrong").first)
    screen.press("Pause")
    screen.sees("paused until it is resumed", screen.row("it went wrong").first)
    assert health()["paused"]
    screen.open("agents/a")
    screen.sees("Recent calls2Failure rate50%", screen.card("Health"))
    screen.press("Resume")
    screen.press("Pause")
    screen.field("How long").select_option("15 minutes")
    screen.press("Pause")
    screen.sees("paused and resumes in 1", screen.card("Health"))
    screen.follow("Overview")
    screen.press("Resume", screen.card("Needs attention"))
    expect(screen.card("Needs attention")).not_to_contain_text("is paused")
    assert not health()["paused"]


def test_an_agent_lists_its_actions_on_request_and_one_fills_in_the_call(screen, server, orch):
    configure(orch)
    screen.open("agents/a")
    screen.press("List actions")
    screen.sees("cannot tell its actions", screen.card("Actions"))
    screen.open("agents/git_agent")
    screen.sees("It has not been called yet.")
    screen.press("List actions")
    screen.press("Try git_add")
    expect(screen.field("Action")).to_have_value("git_add")
    assert json.loads(screen.field("Payload").input_value()) == {"files": []}
    screen.excuse("409")
