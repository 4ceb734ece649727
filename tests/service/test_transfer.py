import json

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from orchestrator.operations.service import transfer_file
from orchestrator.spec.problems import Problems
from protocol.transfer import Export
from tests.support.specs import job

TEXT = "Tidy up: café ☕\n\n  # not a comment\n********\nuse token=next_token\n"
SECTIONS = ("prompt", "profile", "schedule")


def elsewhere(orch, *arguments, **options):
    return orch("--home", orch.folder / "other", *arguments, **options)


def imported(orch, *options, file="all.yaml"):
    done = json.loads(elsewhere(orch, "config", "import", file, "--json", *options).stdout)
    return {one["name"]: one["action"] for one in done["entries"]}


def is_empty(orch):
    found = yaml.safe_load(elsewhere(orch, "config", "export").stdout)
    return not any(found[f"{noun}s"] for noun in SECTIONS)


def write(orch, **sections):
    (orch.folder / "all.yaml").write_text(yaml.safe_dump({"orch_config": 1, **sections}))


def test_everything_travels_and_a_second_import_changes_nothing(orch):
    orch("prompt", "add", "tidy", "--file", "-", input=TEXT)
    orch("profile", "add", "claude")
    orch("profile", "add", "mine", "--command", 'echo "$MODE $WHO"', "--env", "MODE=1e3")
    orch("schedule", "add", "n", "--cron", "0 2 * * *", "--profile", "mine", "--prompt", "tidy")
    orch("schedule", "add", "w", "--every", "4h", "--workflow", orch.write([job("a")]), "--paused")
    orch("config", "export", "all.yaml")
    assert "--force" in orch("config", "export", "all.yaml", code=2).stderr
    assert "  text: |\n    Tidy up: café ☕\n" in orch.read("all.yaml")

    assert set(imported(orch, "--dry-run").values()) == {"add"}
    assert is_empty(orch)
    orch.env["WHO"] = "importer"
    assert list(imported(orch)) == ["tidy", "claude", "mine", "n", "w"]
    assert elsewhere(orch, "config", "export").stdout == orch.read("all.yaml")
    orch.env["WHO"] = "latecomer"
    assert set(imported(orch).values()) == {"same"}
    run = json.loads(elsewhere(orch, "schedule", "trigger", "n", "--json").stdout)
    elsewhere(orch, "wait", run["workflow_id"])
    assert elsewhere(orch, "logs", run["job_id"]).stdout == "1e3 importer\n"

    orch("config", "export", "all.json")
    assert json.loads(orch.read("all.json")) == orch.json("config", "export")
    assert set(imported(orch, file="all.json").values()) == {"same"}


def test_no_secret_is_exported_and_the_stored_ones_survive_an_import(orch):
    variables = {
        "API_KEY": "hush-one",
        "GH_PAT": "hush-two",
        "DB": "postgres://me:hush-three@db/x",
        "OTHER": "hush4f9a8b7c6d5e",
        "MODE": "fast",
    }
    options = [word for pair in variables.items() for word in ("--env", "=".join(pair))]
    orch("profile", "add", "p", "--command", "true", *options)
    orch.env |= {"DEPLOY_TOKEN": "hush-five", "ANYTHING": "hush-six"}
    orch("schedule", "add", "s", "--every", "1h", "--", "true")
    del orch.env["DEPLOY_TOKEN"]
    told = orch("config", "export")
    assert "hush" not in told.stdout + told.stderr and "MODE: fast" in told.stdout
    assert "orch profile edit p --env GH_PAT=VALUE" in told.stderr
    assert "environments are left out" in told.stdout
    done = elsewhere(orch, "config", "import", "-", input=told.stdout)
    assert "--env API_KEY=VALUE" in done.stdout
    shown = json.loads(elsewhere(orch, "profile", "show", "p", "--json").stdout)
    assert shown["env"] == {"MODE": "fast"}

    command = 'MY_TOKEN=hush-7 send hush-five --password "hush 8" --token "$T" hush-one'
    orch("profile", "edit", "p", "--command", command)
    text = orch("config", "export").stdout
    assert "hush" not in text and '--token "$T"' in text
    refused = elsewhere(orch, "config", "import", "-", "--overwrite", input=text, code=2)
    assert 'profile "p": command: a secret was left out' in refused.stderr
    changed = text.replace("MODE: fast", "MODE: slow")
    orch("config", "import", "-", "--overwrite", input=changed)
    stored = json.loads(orch.sql("SELECT spec FROM profiles")[0][0])
    assert (stored["command"], stored["env"]) == (command, variables | {"MODE": "slow"})


def test_an_entry_that_differs_is_replaced_or_kept_only_on_request(orch):
    elsewhere(orch, "prompt", "add", "a", "--file", "-", input="mine")
    write(orch, prompts=[{"name": "new", "text": "x"}, {"name": "a", "text": "theirs"}])
    plan = elsewhere(orch, "config", "import", "all.yaml", "--dry-run", code=2).stdout
    assert "would add" in plan and "differs" in plan
    assert '"a" (text)' in elsewhere(orch, "config", "import", "all.yaml", code=2).stderr
    assert imported(orch, "--keep-existing") == {"new": "add", "a": "keep"}
    assert imported(orch, "--overwrite") == {"new": "same", "a": "change"}
    assert "theirs" in elsewhere(orch, "prompt", "show", "a").stdout


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"cron": "61 * * * *"}, "61"),
        ({"profile": "ghost"}, 'no profile "ghost"'),
        ({"overlpa": "skip"}, 'Did you mean "overlap"'),
        ({"folder": "/no/such/folder"}, "remove the key"),
        ({"paused": "perhaps"}, "paused: "),
    ],
)
def test_one_faulty_entry_stores_nothing(orch, keys, message):
    schedule = {"name": "s", "cron": "@daily", "profile": "claude", "text": "Hi"} | keys
    write(orch, schedules=[schedule], profiles=[{"name": "claude"}])
    said = elsewhere(orch, "config", "import", "all.yaml", code=2).stderr
    assert 'all.yaml:5: schedule "s"' in said and message in said
    assert is_empty(orch)


def test_a_time_that_has_passed_is_skipped_and_no_trial_run_remains(orch):
    times = {"old": "2020-01-01T00:00:00+00:00", "new": "2999-01-01T00:00:00+00:00"}
    write(orch, schedules=[{"name": k, "at": v, "command": "true"} for k, v in times.items()])
    assert imported(orch) == {"old": "skip", "new": "add"}
    assert imported(orch) == {"old": "skip", "new": "same"}
    assert json.loads(elsewhere(orch, "history", "--json").stdout) == []


def test_files_are_read_as_editors_save_them_and_damage_is_named(orch):
    orch("prompt", "add", "tidy", "--file", "-", input=TEXT)
    text = orch("config", "export").stdout
    for encoding in ("utf-8-sig", "utf-16"):
        (orch.folder / "saved").write_bytes(text.replace("\n", "\r\n").encode(encoding))
        assert "unchanged" in orch("config", "import", "saved").stdout
    for damaged, message in {
        text[: text.index("****")]: "cut short",
        text.replace("orch_config: 1", "orch_config: 2"): "Upgrade orch",
        text.replace("prompts:", "promts:"): 'Did you mean "prompts"',
        text.replace("name: tidy", 'name: "tidy'): "not valid YAML",
        "": "no `orch_config` key",
        '{"orch_config": 1, "prompts": [1]}': "needs a `name`",
    }.items():
        assert message in orch("config", "import", "-", input=damaged, code=2).stderr


AWKWARD = st.sampled_from([*"\n\r\t #:-'\"\\|.e10\x85\u2028\ufeff\x1b", "null", "<<", "...", "é"])
WORDS = st.text() | st.lists(AWKWARD).map("".join)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(WORDS, WORDS, st.floats(allow_nan=False, allow_infinity=False))
def test_any_value_is_read_back_as_it_was_written(text, key, number):
    entry = {"name": "a", "payload": {key: number}, "text": text}
    written = transfer_file.as_yaml(Export({"orch_config": 1, "schedules": [entry]}, [text]))
    assert transfer_file.read(written, Problems("f"))["schedules"][0][1] == entry
