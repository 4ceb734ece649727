"""Pipelines, and a workflow's source, results and repeats, through the API."""

import json

import pytest

from config.redacting import LEFT_OUT, Redactor
from config.settings import Settings
from orchestrator.operations.workflows.pipelines import MOST_ROWS
from orchestrator.operations.workflows.source_secrets import redacted
from tests.support.specs import job, sweep

NIGHTLY = """\
name: nightly  # As written.
inputs:
  day: {type: date, default: today}
  size: 3
jobs:
  - name: load
    command: echo "${inputs.day} ${inputs.size} $MOOD ${env:MOOD}" >> seen
"""


def run_file(orch, text=NIGHTLY, *arguments):
    (path := orch.folder / "nightly.yaml").write_text(text)
    orch.env["MOOD"] = "glad"  # The server, which has started already, does not have it.
    orch("run", path.name, *arguments)
    return path


def test_a_repeat_has_the_text_inputs_folder_and_environment_of_the_original(server, orch):
    path = run_file(orch, NIGHTLY, "-i", "day=2025-01-31")
    source = server.get("/workflows/1/source").json()
    assert (source["text"], source["path"], source["file"]) == (NIGHTLY, str(path), "same")
    assert [(one["name"], one["type"]) for one in source["inputs"]] == [
        ("day", "date"),
        ("size", "integer"),
    ]
    path.write_text(NIGHTLY.replace('echo "', 'echo "edited '))
    assert server.get("/workflows/1/source").json()["file"] == "changed"
    for body in ({"inputs": {"size": "4"}}, {"from_file": True}):
        server.settle(server.post("/workflows/1/repeat", json=body).json()["id"])
    assert orch.read("seen").splitlines() == [
        "2025-01-31 3 glad glad",
        "2025-01-31 4 glad glad",
        "edited 2025-01-31 3 glad glad",
    ]
    assert server.get("/workflows/3/source").json()["file"] == "same"
    path.unlink()
    assert server.get("/workflows/1/source").json()["file"] == "missing"
    assert server.post("/workflows/1/repeat", json={"from_file": True}).status_code == 409
    refusal = server.post("/workflows/1/repeat", json={"inputs": {"size": "big"}})
    assert refusal.status_code == 400 and "is not an integer" in refusal.text
    keyed = [server.post("/workflows/1/repeat", headers={"Idempotency-Key": "k"}) for _ in "ab"]
    assert [one.json()["id"] for one in keyed] == [4, 4]


def test_a_text_is_stored_once_follows_an_edit_and_goes_with_its_last_workflow(server, orch):
    path = run_file(orch)
    orch("run", path.name)
    assert orch.sql("SELECT count(*) FROM source_texts") == [(1,)]
    path.write_text(NIGHTLY + "# Edited.\n")
    orch("reinitialize", 2, "--spec", path.name)
    assert server.get("/workflows/2/source").json()["text"].endswith("# Edited.\n")
    for number, left in ((1, 1), (2, 0)):
        assert server.delete(f"/workflows/{number}?force=true").status_code == 200
        assert orch.sql("SELECT count(*) FROM source_texts") == [(left,)]


def test_a_workflow_without_a_source_or_on_slurm_is_not_repeated(server, orch):
    for _ in range(2):
        server.settle(server.submit([job("a")]))
    orch.sql("DELETE FROM sources WHERE workflow_id = 1")
    orch.sql("UPDATE workflows SET on_slurm = 1 WHERE id = 2")
    assert server.get("/workflows/1/source").json()["text"] is None
    for number, words in ((1, "no stored source"), (2, "orch slurm submit")):
        refusal = server.post(f"/workflows/{number}/repeat")
        assert refusal.status_code == 409 and words in refusal.text
    assert server.get("/workflows/9/source").status_code == 404


def test_secrets_are_not_shown_but_a_repeat_still_has_them(server, orch):
    orch.env["DEPLOY_TOKEN"] = "from-the-environment"
    text = """\
name: secretive
env: {DB_PASSWORD: hunter2-literal}
inputs:
  header: {default: "Token ${env:DEPLOY_TOKEN}"}
jobs:
  - {name: a, command: 'echo $DB_PASSWORD $DEPLOY_TOKEN >> seen'}
"""
    path = run_file(orch, text)
    shown = server.get("/workflows/1/source")
    assert shown.json()["is_redacted"] and "${env:DEPLOY_TOKEN}" in shown.text
    assert "hunter2" not in shown.text and "from-the-environment" not in shown.text
    server.settle(server.post("/workflows/1/repeat").json()["id"])
    assert orch.words("seen") == ["hunter2-literal", "from-the-environment"] * 2
    path.write_text(text + "  - {broken")
    broken = server.get("/workflows/1/source?from_file=true")
    assert broken.json()["problems"] and "hunter2" not in broken.text


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("w.yaml", "env:\n  API_KEY: xyzzy\nname: kept\n"),
        ("w.yaml", "env: {STRIPE_KEY: 'xyzzy plugh', MODE: kept}\n"),
        ("w.yaml", "env:\n  CERT: |\n    xyzzy\n    plugh\n  MODE: kept\n"),
        ("w.yaml", 'payload: {password: "xyzzy\n  plugh", name: kept}\n'),
        ("w.yaml", "x-key: &k xyzzy\nenv: {TOKEN: *k}\nname: kept\n"),
        ("w.yaml", "inputs:\n  api_key: {default: xyzzy, description: kept}\n"),
        ("w.yaml", "env: {PASSWORD: xyzzy-1}\ncommand: kept -p xyzzy-1\n"),
        ("w.yaml", "command: kept --token xyzzy postgres://me:plugh@db\n"),
        ("w.json", '{"env": {"TOKEN": "xyzzy\\u00e9"},\n "name": "kept"}'),
        ("w.kdl", 'name "kept"\nenv {\n  API_KEY "xyzzy"\n}\n'),
    ],
)
def test_a_secret_is_left_out_however_it_is_written_and_lines_keep_their_numbers(name, text):
    shown = redacted(text, name, Redactor(Settings(), []))
    assert "xyzzy" not in shown and "plugh" not in shown
    assert LEFT_OUT in shown and "kept" in shown and shown.count("\n") == text.count("\n")


def test_a_reference_to_a_secret_is_shown_as_it_is():
    text = "env:\n  API_KEY: ${env:API_KEY}\n  USE_AUTH: true\ncommand: a --token $TOKEN\n"
    assert redacted(text, "w.yaml", Redactor(Settings(), [])) == text


def test_the_grid_has_one_row_for_each_job_sweep_or_fan_out(server):
    find = job("find", "echo '[1, 2, 3]'", result="json")
    each = job("each", "echo {item}; [ {item} != 2 ]", for_each="${results.find}", result="json")
    never = job("never", **{"if": "results.find == 0"})
    server.settle(server.submit([job("old"), sweep("part", 4)], name="a/b c"))
    server.settle(server.submit([find, each, never, sweep("part", 2)], name="a/b c"))
    server.settle(server.submit([job("other")]))
    grid = server.get("/pipelines/grid", params={"name": "a/b c"}).json()
    rows = {row["name"]: row["cells"] for row in grid["rows"]}
    assert [one["id"] for one in grid["workflows"]] == [2, 1]
    assert list(rows) == ["find", "each", "never", "part_{i}", "old"]
    assert [one["total"] for one in rows["part_{i}"]] == [2, 4]
    assert rows["each"][0]["counts"] == {"completed": 2, "failed": 1} and rows["each"][1] is None
    assert server.get(f"/jobs/{rows['each'][0]['job_id']}").json()["name"] == "each.1"
    assert rows["never"][0]["skipped"] == 1 and rows["find"][0]["duration_secs"] > 0
    stage = next(one for one in server.get("/workflows/2/stages").json() if one["name"] == "each")
    assert stage["is_fan_out"] and stage["total"] == 3

    first = server.get("/pipelines/grid", params={"name": "a/b c", "limit": 1}).json()
    assert (first["total"], first["next_before"]) == (2, 2)
    last = server.get("/pipelines/grid", params={"name": "a/b c", "before": 2}).json()
    assert (len(last["workflows"]), last["next_before"]) == (1, None)
    listed = server.get("/pipelines").json()
    assert [(one["name"], one["total"]) for one in listed] == [("test", 1), ("a/b c", 2)]
    assert "Did you mean" in server.get("/pipelines/grid?name=tesst").text


def test_a_failed_job_keeps_its_row_when_there_are_too_many(server):
    jobs = [job(f"j{n}", disabled=True) for n in range(MOST_ROWS)] + [job("last", "false")]
    server.settle(server.submit(jobs))
    grid = server.get("/pipelines/grid?name=test").json()
    assert grid["has_more_rows"] and len(grid["rows"]) == MOST_ROWS
    assert grid["rows"][-1]["name"] == "last"


def test_results_are_listed_in_short_with_a_fan_out_as_one(server):
    jobs = [
        job("find", "echo '[1, 2]'", result="json"),
        job("twice", "echo $((2 * {item}))", for_each="${results.find}", result="json"),
        job("silent", for_each="${results.find}"),
        job("long", "seq 5000", result="text"),
    ]
    server.settle(server.submit(jobs))
    found = {one["name"]: one for one in server.get("/workflows/1/results").json()}
    assert list(found) == ["find", "twice", "long"]
    assert json.loads(found["twice"]["text"]) == [2, 4] and found["twice"]["is_whole"]
    assert len(found["long"]["text"]) == 2_000 and not found["long"]["is_whole"]
