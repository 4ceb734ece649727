import pytest
from playwright.sync_api import expect

from tests.support.specs import job

pytestmark = [pytest.mark.real, pytest.mark.xdist_group("browser")]

EMPTY = {
    "Overview": "all clear",
    "History": "No runs yet. Try orch exec",
    "Workflows": "No workflows yet. Press",
    "Triage": "No job awaits a decision",
    "Agents": "git_agent",
    "Schedules": "No schedules yet. Press",
    "Prompts": "No prompts yet. Press",
    "Profiles": "No profiles yet. Press",
}


def test_a_link_signs_in_once_and_every_empty_view_says_what_to_do(screen, orch):
    page, link = screen.page, orch.json("dashboard", "--no-browser")["url"]
    page.goto(link)
    for view, words in EMPTY.items():
        screen.follow(view)
        screen.sees(words)
    assert screen.server.token not in link + page.evaluate("JSON.stringify(localStorage)")
    with page.expect_response("**/sessions/current") as ending:
        screen.press("Sign out")
    assert ending.value.ok and screen.server.orch.json("token", "list") == []
    page.goto(link)
    screen.sees("That link is used up")
    for token, words in (("wrong", "not this server's token"), (screen.server.token, "all clear")):
        screen.field("Token").fill(token)
        screen.press("Sign in")
        screen.sees(words)
    screen.excuse("401")


def test_it_says_when_it_is_disconnected_and_catches_up_by_itself(screen, server, orch):
    screen.open("history")
    screen.sees("No runs yet")
    server.process.kill()
    server.process.wait()
    screen.sees("Disconnected from the server")
    orch("exec", "--name", "meanwhile", "--", "true")
    server.start()
    screen.lists("meanwhile")
    expect(screen.page.get_by_role("alert")).to_have_count(0)
    screen.excuse("net::ERR_", "WebSocket")


def test_markup_stays_text_under_a_strict_policy(screen, server):
    markup = "<img src=x onerror=alert(1)><b id=made>"
    server.post("/profiles", json={"name": "ai", "command": 'echo "$PROMPT"; false'})
    server.post("/prompts", json={"name": "p", "text": markup})
    jobs = [{"name": markup, "profile": "ai", "prompt": "p"}]
    server.patch("/profiles/ai", json={"max_attempts": 1})
    server.settle(server.submit(jobs, name=markup, use_pending_failed=True))
    for place in ("history", "workflows/1", "triage", "prompts"):
        screen.open(place)
        screen.sees(markup, screen.page.locator("main"))
        assert screen.page.locator("#made").count() == 0
    for tab in ("Output", "Command"):
        screen.open(f"history?run=1&tab={tab}")
        screen.sees(markup, screen.page.locator(".panel"))
        assert screen.page.locator("#made").count() == 0
    policy = server.get(server.url).headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "unsafe" not in policy


def test_it_works_by_keyboard_in_the_dark_and_fits_a_phone(screen, server):
    page = screen.page
    server.settle(server.submit([job("first" * 30), job("second", "false")]))
    screen.open("history")
    screen.row("second").get_by_role("link").focus()
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Enter")
    screen.sees("first", page.get_by_role("dialog", name="Run 1"))
    page.keyboard.press("Escape")
    expect(screen.row("first").get_by_role("link")).to_be_focused()
    page.keyboard.press("/")
    expect(screen.field("Search")).to_be_focused()

    screen.press("Light or dark")
    expect(page.locator("body")).to_have_css("background-color", "rgb(15, 18, 23)")
    page.set_viewport_size({"width": 360, "height": 740})
    for place in ("overview", "history", "workflows/1"):
        screen.open(place)
        screen.sees("second")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
