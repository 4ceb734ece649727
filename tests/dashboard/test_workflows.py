"""Pipelines, starting workflows, and a workflow's page."""

import pytest
from playwright.sync_api import expect

from tests.support.orch import gate, wait_for
from tests.support.specs import action, complaining, job

pytestmark = [pytest.mark.real, pytest.mark.xdist_group("browser")]

REPORT = """\
name: report
env: {API_KEY: hunter2-literal}
inputs:
  day: {type: date, default: today}
  mode: {choices: [quick, full], default: quick, description: How much to check}
  regions: {type: list, default: [eu]}
  size: 3
  notify: false
jobs:
  - name: write
    command: echo {day} {mode} {regions} {size} {notify} > seen
"""


def heading(screen):
    return screen.page.get_by_role("heading", level=1)


def test_a_pipeline_shows_its_runs_by_jobs_with_their_inputs(screen, server):
    jobs = [job("fetch"), job("load", "[ ${inputs.site} != oslo ]", depends_on=["fetch"])]
    for site in ("lima", "oslo"):
        server.settle(server.submit(jobs, name="a/b <i>", inputs={"site": site}))
    server.settle(server.submit([job("other")]))
    screen.open("pipelines")
    screen.field("Status").select_option("failed")
    expect(screen.page.locator("tbody tr")).to_have_count(1)
    screen.follow("a/b <i>")
    grid, runs = screen.card("Runs by job"), screen.card("Inputs and durations")
    expect(grid.get_by_role("rowheader")).to_have_text(["fetch", "load"])
    expect(grid.get_by_role("link", name="load in #1: completed")).to_be_visible()
    screen.sees("1 of 2")
    screen.press("Inputs", runs)
    expect(runs.locator(".chip")).to_have_text(["site lima", "site oslo"])
    screen.field("Search").fill("site=oslo")
    expect(runs.locator(".chip")).to_have_text(["site oslo"])
    screen.follow("load in #2: failed")
    screen.sees("exit code 1", screen.page.get_by_role("dialog"))
    screen.open("workflows?search=lima")
    expect(screen.page.locator("tbody .main")).to_have_text(["a/b <i>#1"])


def test_a_workflow_is_started_again_from_a_form_of_its_inputs(screen, server, orch):
    (path := orch.folder / "report.yaml").write_text(REPORT)
    orch("run", path.name, "-i", "day=2025-01-31", "-i", "size=900719925474099312")
    screen.open("pipelines/report")
    screen.press("Start again")
    expect(screen.field("day")).to_have_value("2025-01-31")
    screen.field("mode").select_option("full")
    screen.field("notify").select_option("true")
    screen.field("regions").fill("us, apac")
    screen.field("size").fill("many")
    screen.press("Start")
    screen.sees("is not an integer", screen.top.get_by_role("alert"))
    screen.field("size").fill("900719925474099313")
    screen.press("Start")
    expect(heading(screen)).to_have_text("report #2 completed")
    assert orch.read("seen") == '2025-01-31 full ["us","apac"] 900719925474099313 true\n'
    screen.sees("regions us, apac", screen.card("Inputs"))

    path.write_text(REPORT.replace("  size: 3", "  size: 3\n  who: {type: string}"))
    screen.press("Start again")
    screen.sees("The file has changed", screen.top)
    screen.press("As it ran")
    expect(screen.field("who")).to_have_count(0)
    screen.press("As the file is now")
    screen.field("who").fill("me")
    screen.press("Start")
    expect(heading(screen)).to_have_text("report #3 completed")
    assert server.settle(3)["inputs"] == server.settle(2)["inputs"] | {"who": "me"}
    screen.excuse("400")


def test_the_source_is_shown_without_secrets_and_a_copy_cannot_run_with_a_gap(screen, orch):
    (orch.folder / "report.yaml").write_text(REPORT)
    orch("run", "report.yaml", "-i", "mode=full")
    screen.open("workflows/1")
    screen.press("Source")
    screen.sees(REPORT.replace("hunter2-literal", "<secret left out>"), screen.top)
    screen.follow("Edit a copy")
    expect(screen.field("mode")).to_have_value("full")
    screen.press("Start")
    screen.sees("Line 2a secret was left out", screen.page.get_by_role("alert"))
    screen.field("Workflow text").fill(REPORT)
    screen.press("Start")
    expect(heading(screen)).to_have_text("report #2 completed")
    screen.sees("mode full", screen.card("Inputs"))


def test_pasted_text_shows_its_errors_by_line_and_then_starts(screen, server, orch):
    text = "name: pasted\ninputs:\n  who: {type: string}\njobs:\n  - name: a\n    comand: 'true'\n"
    (folder := orch.folder / "elsewhere").mkdir()
    screen.open("workflows")
    screen.follow("New workflow")
    editor = screen.field("Workflow text")
    editor.fill(text)
    screen.field("who").fill("<b>me</b>; too")
    screen.field("Folder").fill(str(folder))
    screen.press("Start")
    screen.sees('Did you mean "command"', screen.page.get_by_role("alert"))
    screen.press("Line 6")
    selection = "area => area.value.slice(area.selectionStart, area.selectionEnd)"
    assert editor.evaluate(selection) == "    comand: 'true'"
    expect(screen.page.locator(".fault").first).to_be_visible()
    editor.fill(text.replace("comand: 'true'", "command: echo ${inputs.who} > seen"))
    screen.press("Check")
    screen.sees("pasted is valid, and has 1 job")
    assert server.get("/workflows").json() == []
    screen.press("Start")
    expect(heading(screen)).to_have_text("pasted #1 completed")
    assert (folder / "seen").read_text() == "<b>me</b>; too\n"
    screen.excuse("400")


def test_a_workflow_without_a_source_says_so_and_runs_again_in_place(screen, server, orch):
    server.settle(server.submit([job("a", "echo once >> seen")]))
    orch.sql("DELETE FROM sources")
    screen.open("workflows/1")
    screen.press("Source")
    screen.sees("no stored source", screen.top)
    screen.press("Close")
    screen.press("Start again")
    screen.confirm("Run all jobs again")
    wait_for(lambda: orch.words("seen") == ["once", "once"])


def test_a_workflow_is_paused_resumed_and_deleted(screen, server, orch):
    server.submit([job("busy", gate("go"))])
    screen.open("workflows/1")
    screen.sees("1 running")
    screen.confirm("Pause")
    expect(screen.card("It is paused")).to_be_visible()
    server.settle()
    orch.touch("go")
    screen.press("Resume")
    expect(heading(screen)).to_have_text("test #1 completed")
    screen.confirm("Delete")
    screen.sees("No workflows yet")
    assert server.get("/workflows/1").status_code == 404
    screen.excuse("404")  # Its page may have asked once more.


def test_a_schedule_is_backfilled_after_a_preview(screen, server, orch):
    path = orch.folder / "daily.yaml"
    path.write_text(REPORT)
    schedule = {"name": "s", "cron": "0 0 1 1 *", "timezone": "UTC", "workflow": str(path)}
    server.post("/schedules", json=schedule | {"inputs": {"day": "{scheduled_date}"}})

    def backfill(first, last, preview, runs):
        screen.press("Backfill")
        screen.field("First day").fill(first)
        screen.field("Last day").fill(last)
        before = len(server.get("/workflows").json())
        screen.press("Preview")
        screen.sees(preview, screen.top)
        assert len(server.get("/workflows").json()) == before
        screen.press(f"Queue {runs}")
        screen.sees(f"Queued {runs}")

    screen.open("schedules")
    backfill("2021-01-01", "2022-06-01", "2 windows would run", "2 runs")
    screen.open("pipelines/report")
    screen.sees("2 of 2")
    backfill("2020-01-01", "2022-06-01", "1 window would run, and 2 already ran", "1 run")
    screen.sees("day 2020-01-01", screen.card("Inputs and durations"))


def test_the_page_says_first_why_it_failed_or_waits_and_hides_empty_panels(screen, server, orch):
    jobs = [
        job("lenient", "false", allow_failure=True),
        job("load", complaining("no such table: orders")),
        job("report", depends_on=["load"]),
    ]
    server.settle(server.submit(jobs, actions=[action("on_workflow_complete", "exit 4")]))
    screen.open("workflows/1")
    first = screen.page.locator("main section").first
    for words in ("Why it failed", "load: exit code 1", "no such table", "1 other job was"):
        screen.sees(words, first)
    expect(first).not_to_contain_text("lenient")
    screen.sees("exit code 4", screen.card("1 action failed"))

    server.settle(server.submit([{"name": "ask", "approval": "Go on?"}]))
    screen.open("workflows/2")
    screen.sees("Go on?", first)
    screen.sees("awaiting approval", screen.card("Jobs"))
    expect(screen.page.locator("main section h2")).to_have_text(
        ["It waits for approval", "Graph", "Jobs"]
    )
    screen.press("Approve")
    screen.press("Approve")
    expect(heading(screen)).to_have_text("test #2 completed")

    server.submit([job("special", labels=["gpu"])])
    screen.open("workflows/3")
    screen.sees("gpu", screen.card("Why it is stalled"))
    expect(heading(screen)).to_contain_text("stalled")


def test_the_page_shows_results_fan_outs_and_skipped_and_cached_jobs(screen, server, orch):
    orch.touch("data")
    jobs = [
        job("find", "echo '[1, 2, 3]'", result="json", cache=True, input_files=["data"]),
        job("twice", "echo $((2 * {item}))", for_each="${results.find}", result="json"),
        job("never", **{"if": "results.find == 0"}),
    ]
    for _ in range(2):
        server.settle(server.submit(jobs, files=[{"name": "data", "path": "data"}]))
    screen.open("workflows/2")
    screen.sees("twice[2,4,6]", screen.card("Results"))
    nodes = screen.card("Graph").get_by_role("button")
    expect(nodes).to_have_text(["findcached", "twice×33 completed", "neverskipped"])  # noqa: RUF001
    nodes.nth(1).click()
    screen.sees("One job for each item:twice.0twice.1twice.2")
    screen.field("Status").select_option("skipped")
    expect(screen.card("Jobs").locator("tbody .main")).to_have_text(["never"])
