"""Runs axe-core on every view, tab and dialog, and checks that a phone cuts nothing off."""

from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.dashboard.scene import populate
from tests.support.orch import cannot_run

pytestmark = [pytest.mark.real, pytest.mark.xdist_group("browser")]

AXE = Path(__file__).parents[2] / ".axe/node_modules/axe-core/axe.min.js"
DESKTOP, PHONE = {"width": 1360, "height": 900}, {"width": 360, "height": 740}
VIOLATIONS = """async (options) => {
    const found = await axe.run({ preload: false, resultTypes: ["violations"], ...options });
    return found.violations
        .filter((one) => ["serious", "critical"].includes(one.impact))
        .flatMap((one) => one.nodes.map((node) => `${node.html}: ${node.failureSummary}`));
}"""
# A drawing, a grid of runs or a workflow's text may scroll sideways.
# Nothing else may be wider than the box that it is in.
CUT_OFF = """() => [...document.querySelectorAll("html, main *, dialog, dialog *")]
    .filter((one) => one.clientWidth > 1 && one.scrollWidth > one.clientWidth + 1)
    .filter((one) => one.matches("html") || getComputedStyle(one).overflowX !== "visible")
    .filter((one) => !one.closest("input, select, textarea, .graph, .grid, .code-box"))
    .map((one) => `${one.outerHTML.slice(0, 150)} is cut off`)"""


def stops(runs):
    """Each is an address, words that show that it has loaded, and buttons to press there."""
    ai, failed = (f"prompts?run={runs[name]}" for name in ("ai", "failed"))
    return [
        ("overview", "release #2"),
        ("overview", "It is kept with the answer", "Reject"),
        ("history?sort=-duration&trigger=api", "load_warehouse"),
        ("workflows", "nightly-sales"),
        ("workflows/1", "send_report"),
        ("workflows/1", "Left alone", "Recover"),
        ("workflows/1", "extract_orders", "Source"),
        ("workflows/1", "Run cached jobs too", "Start again"),
        ("workflows/2", "It waits for approval"),
        ("workflows/new", "There is no text yet", "Check"),
        ("pipelines", "nightly-sales"),
        ("pipelines/nightly-sales", "send_report"),
        ("schedules", "First day", "Backfill"),
        ("triage", "Connection refused"),
        ("triage", "This gives up", "Fail all"),
        ("agents", "backend_failure"),
        ("agents/geocoder", "How long", "Pause"),
        ("agents/git_agent", "git_status", "List actions"),
        ("schedules", "nightly-fixes"),
        ("schedules/nightly-fixes", "Most rounds"),
        ("prompts", "Find the flakiest"),
        ("prompts", "daily budget", "Run now"),
        ("prompts/fix-flaky-tests", "Edit prompt"),
        ("profiles", "$20.00"),
        ("profiles/claude", "Daily budget, in tokens"),
        (ai, "12 passed"),
        (f"{ai}&tab=Diff", "send(order)"),
        (f"{ai}&tab=Command", "as it was sent"),
        (f"{ai}&tab=Metadata", "tokens.input"),
        (failed, "permission denied"),
        (f"prompts?run={runs['call']}", "words"),
        (f"prompts?run={runs['running']}&tab=Output", "epoch 1"),
        (f"prompts?run={runs['running']}&tab=Resources", "requested"),
    ]


def faults_of(page):
    """Check the page in both themes, and then on a phone."""
    found = page.evaluate(VIOLATIONS, {})
    page.emulate_media(color_scheme="dark")
    colours = {"runOnly": ["color-contrast", "link-in-text-block"]}  # Only these can differ.
    found += [f"in the dark, {one}" for one in page.evaluate(VIOLATIONS, colours)]
    page.emulate_media(color_scheme="light")
    page.set_viewport_size(PHONE)
    found += [
        f"on a phone, {one}" for one in page.evaluate(VIOLATIONS, {}) + page.evaluate(CUT_OFF)
    ]
    page.set_viewport_size(DESKTOP)
    return found


def test_no_view_has_a_serious_violation_or_is_cut_off_on_a_phone(screen, server):
    if not AXE.exists():
        cannot_run("needs axe-core: run `make .axe/installed`")
    page, tour = screen.page, stops(populate(server))
    page.add_init_script(path=AXE)  # The page's own policy would refuse a script tag.
    page.set_viewport_size(DESKTOP)
    page.goto(server.url)
    screen.sees("Sign in")
    faults = [f"sign-in: {one}" for one in faults_of(page)]
    page.goto("about:blank")
    for place, words, *buttons in tour:
        screen.open(place)
        for name in buttons:
            screen.top.get_by_role("button", name=name, exact=True).first.click()
        screen.sees(words, screen.top)
        expect(page.locator(".loading")).to_have_count(0)
        faults += [f"{place}: {one}" for one in faults_of(page)]
        page.keyboard.press("Escape")
        expect(page.get_by_role("dialog")).to_have_count(0)
    assert not faults, "\n".join(faults)
    views = page.get_by_role("navigation").get_by_role("link").all()
    toured = {place.split("?")[0] for place, *_ in tour}
    assert {view.get_attribute("href").removeprefix("#/") for view in views} <= toured
