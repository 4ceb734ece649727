import pytest
from playwright.sync_api import expect

from tests.support.specs import job, sweep

pytestmark = [pytest.mark.real, pytest.mark.xdist_group("browser")]


def test_the_history_is_searched_and_sorted_beyond_its_first_page(screen, server, orch):
    server.settle(server.submit([job("oldest"), sweep("part", 55)]))
    orch.sql("UPDATE attempts SET started_at = ended_at - 100 + job_id")
    names = screen.page.locator("main tbody .main a > :first-child")
    screen.open("history")
    expect(names.first).to_have_text("part_55")
    screen.press("Duration")
    expect(names.first).to_have_text("oldest")
    screen.follow("Next page")
    screen.lists(*(f"part_{number}" for number in range(50, 56)))
    screen.press("Duration")
    expect(screen.page.locator("[aria-sort=ascending]")).to_have_text("Duration")
    expect(names).to_have_count(50)
    expect(names.first).to_have_text("part_55")
    screen.field("Search").fill("oldest")
    screen.lists("oldest")


def test_a_whole_list_is_searched_filtered_and_sorted_on_a_phone_too(screen, server):
    for name, every, paused in (("n10", "1h", False), ("n9", "9h", False), ("off", "2h", True)):
        body = {"name": name, "every": every, "paused": paused, "command": f"echo {every}"}
        server.post("/schedules", json=body)
    names = screen.page.locator("main tbody .main")
    screen.open("schedules")
    for heading, order in (("Name", "n9 n10 off"), ("Name", "off n10 n9"), ("Next", "n10 n9 off")):
        screen.press(heading)
        expect(names).to_have_text(order.split())
    screen.field("State").select_option("active")
    screen.sees("2 of 3")
    screen.field("Search").fill("ECHO 9")
    expect(names).to_have_text(["n9"])
    screen.follow("n9")
    screen.press("Close", screen.page.get_by_role("dialog"))
    screen.page.reload()
    expect(names).to_have_text(["n9"])
    screen.field("Search").fill("absent")
    screen.sees("Nothing matches.")
    screen.follow("Clear")
    screen.page.set_viewport_size({"width": 360, "height": 740})
    screen.press("Filters (1)")
    screen.field("Order").select_option(label="Next, descending")
    expect(names).to_have_text(["n9", "n10", "off"])
