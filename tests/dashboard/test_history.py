import re

import pytest
from playwright.sync_api import expect

from tests.support.orch import gate
from tests.support.specs import job, resources

pytestmark = [pytest.mark.real, pytest.mark.xdist_group("browser")]


def test_each_filter_narrows_the_list_and_lives_in_the_address(screen, server, orch):
    server.post("/profiles", json={"name": "ai", "command": "true"})
    server.post("/prompts", json={"name": "audit", "text": "find the needle"})
    work = {"profile": "ai", "prompt": "audit"}
    server.post("/schedules", json={"name": "nightly", "every": "9h", **work})
    server.post("/schedules/nightly/trigger")
    server.post("/runs", json={"name": "slow", "command": "sleep 9", "timeout_secs": 0.1})
    orch("exec", "--name", "broken", "--", "false", code=1)
    orch.sql("UPDATE attempts SET started_at = started_at - 9000 WHERE job_id = 3")
    screen.open("history")
    for name, value, found in [
        ("Status", "failed,timeout,killed", ["broken", "slow"]),
        ("Status", "timeout", ["slow"]),
        ("Trigger", "manual", ["broken"]),
        ("Profile", "ai", ["nightly"]),
        ("Schedule", "nightly", ["nightly"]),
        ("Since", "1h", ["slow", "nightly"]),
    ]:
        screen.lists("broken", "slow", "nightly")
        screen.field(name).select_option(value)
        screen.lists(*found)
        assert f"{name.lower()}=" in screen.page.url
        screen.follow("Clear")
    screen.field("Search").fill("NEEDLE")
    screen.lists("nightly")
    screen.page.reload()
    screen.lists("nightly")
    expect(screen.field("Search")).to_have_value("NEEDLE")

    for link, field, value in (("Prompt", "Text", "find the needle"), ("Schedule", "When", "9h")):
        screen.open("history?run=1")
        screen.follow(f"Open {link}")
        expect(screen.field(field)).to_have_value(value)
    screen.open("history?since=never")
    screen.sees('"never" is no age or time')
    screen.excuse("400")


def test_a_run_is_followed_live_killed_retried_and_rerun(screen, server, orch):
    say = r"printf '\e[31mred\e[0m try %s\n' $ORCH_ATTEMPT_ID; echo grumble >&2"
    command = f"{say}; {gate('more')}; echo later; {gate('go')}"
    screen.open("history")
    server.submit([job("a", command, resource_requirements="r")], **resources(r={"memory": "1g"}))
    screen.row("running").click()
    screen.press("Output")
    output = screen.card("Output")
    expect(output.get_by_text("red", exact=True)).to_have_css("color", "rgb(244, 116, 124)")
    orch.touch("more")
    screen.sees("later", output)
    screen.press("stderr")
    screen.sees("grumble", output)
    screen.press("Resources")
    expect(screen.top.get_by_role("img", name=re.compile("Memory.*limit 1 GiB"))).to_be_visible()
    for tab, words in (("Command", "$ORCH_ATTEMPT_ID"), ("Metadata", "job_wf1_j1_r1_a1.o")):
        screen.press(tab)
        screen.sees(words, screen.top)

    screen.confirm("Kill")
    title = screen.page.get_by_role("dialog", name=re.compile(r"Run \d")).locator("h2")
    screen.sees("killed", title)
    orch.touch("go")
    screen.press("Retry")
    screen.sees("completed", title)
    screen.press("Output")
    screen.sees("try 2", output)
    screen.field("Attempt").select_option("0")
    screen.sees("try 1", output)
    screen.press("Rerun")
    screen.sees("Rerun ofrun 1", screen.top)


def test_a_gigabyte_of_log_opens_at_its_end_with_little_of_it_sent(screen, server):
    grow = "truncate -s 1G $ORCH_OUTPUT_DIR/job_stdio/*.o"
    server.settle(server.submit([job("big", f"echo opening; {grow}; echo closing")]))
    sizes = []
    screen.page.on("response", lambda r: sizes.append(int(r.headers.get("content-length", 0))))
    screen.open("history?run=1&tab=Output")
    screen.sees("closing", screen.card("Output"))
    screen.sees("of 1 GiB")
    screen.press("Start")
    screen.sees("opening", screen.card("Output"))
    assert 0 < sum(sizes) < 3 << 20


def test_paging_splits_no_character_and_a_reader_is_told_of_more(screen, server, orch):
    server.submit([job("a", f"yes 日本語😀é | head -n 9000; {gate('go')}; echo closing")])
    orch.reach("go")
    screen.open("history?run=1&tab=Output")
    screen.sees("of 141 KiB")
    screen.press("Earlier")
    screen.sees("96 KiB at byte")
    screen.press("Earlier")
    expect(screen.top.get_by_role("button", name="Earlier")).to_be_disabled()
    assert screen.card("Output").inner_text().split() == ["日本語😀é"] * 9000
    orch.touch("go")
    screen.press("Later")
    screen.sees("closing", screen.card("Output"))
