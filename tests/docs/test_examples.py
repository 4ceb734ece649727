"""What the manual shows is run."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from config.loading import parse_settings
from tests.support.manual import PAGES, ROOT, blocks
from tests.support.orch import ORCH
from tests.support.specs import graph_of, job

EXAMPLES = ROOT / "docs/examples"
AGENTS = ROOT / "docs/reference/agents.md"


def test_the_example_files_run(orch):
    options = ["--config", EXAMPLES / "config.toml"]
    assert orch(*options, "call", "clock", "now").stdout.startswith("It is ")
    outage = orch.json(*options, "run", EXAMPLES / "outage.yaml", "-j", 3)
    assert outage["counts"] == {"completed": 101}
    orch("run", EXAMPLES / "primes.yaml")
    assert orch.read("primes/report.txt").startswith("539777 primes")
    assert orch.json("show", "sieve.3")["attempt_id"] == 2


def test_the_manual_shows_its_agents_whole_with_a_true_request_and_response():
    assert (EXAMPLES / "words_agent.py").read_text() in blocks(AGENTS, "python")
    assert (EXAMPLES / "clock_agent.sh").read_text() in blocks(AGENTS, "sh")
    request, response = map(json.loads, blocks(AGENTS, "json"))
    command = [sys.executable, EXAMPLES / "words_agent.py"]
    written = subprocess.check_output(command, input=f"{json.dumps(request)}\n" * 2, text=True)
    assert list(map(json.loads, written.splitlines())) == [response] * 2


@pytest.mark.parametrize("persistent", ["false", "true"])
def test_the_manuals_agents_work_in_both_modes(orch, persistent):
    orch.settings(f"""
        [agents.words]
        command = ["{sys.executable}", "{EXAMPLES}/words_agent.py"]
        persistent = {persistent}
        [agents.clock]
        command = ["{EXAMPLES}/clock_agent.sh"]
        persistent = {persistent}
    """)
    calls = [
        {"agent": "words", "action": "count", "payload": {"text": "é b"}},
        {"agent": "words", "action": "_actions"},
        {"agent": "clock", "action": "now"},
        {"agent": "clock", "action": "_actions"},
    ]
    orch.run([{"name": f"call_{n}", **one} for n, one in enumerate(calls)], "-j", 1)
    count, (counting,), now, (telling,) = (orch.json("result", f"call_{n}") for n in range(4))
    assert (count, counting["name"], now[:6], telling["name"]) == (2, "count", "It is ", "now")
    for agent in ("words", "clock"):
        error = orch.json("call", agent, "nope", code=1)["error"]
        assert error["details"]["class"] == "action_not_supported"


def test_the_manuals_rule_answers_with_its_workflow(orch):
    orch.settings("".join(blocks(AGENTS, "toml")).replace("python3", sys.executable))
    shutil.copy(EXAMPLES / "words_agent.py", orch.home)
    (orch.home / "count.yaml").write_text(blocks(AGENTS, "yaml")[0])
    assert orch("ask", "count the words in to be or not").stdout == "4 words\n"


def test_the_nightly_pipeline_runs_as_the_manual_shows(orch):
    shutil.copytree(EXAMPLES / "nightly", orch.folder, dirs_exist_ok=True)
    assert orch.read("nightly.yaml") == blocks(ROOT / "docs/how-to/dynamic.md", "yaml")[0]
    assert "Publish 3 rows?" in orch("run", "nightly.yaml", "-i", "day=2026-01-05", code=3).stdout
    assert orch.json("result", "convert") == [{"rows": 2}, {"rows": 1}] and orch.has("scratch")
    orch("approve", "sign_off", "--comment", "Looks right")
    assert orch.json("wait", 1)["counts"] == {"completed": 8}
    assert len(orch.words("published.txt")) == 3 and not orch.has("scratch")

    (orch.folder / "incoming/2026-01-06").mkdir()
    quiet_day = orch.json("run", "nightly.yaml", "-i", "day=2026-01-06")
    assert quiet_day["counts"] == {"completed": 4, "disabled": 2}


@pytest.mark.real
def test_the_python_example_runs(server, orch):
    subprocess.run(
        "git init -q && git -c user.name=a -c user.email=a@b commit -qm first --allow-empty",
        shell=True,
        cwd=orch.folder,
        env=orch.env,
        check=True,
    )
    (code,) = blocks(ROOT / "docs/reference/api.md", "python")
    command = [Path(ORCH).with_name("python"), "-c", code]
    env = orch.env | {"ORCH_API_URL": server.url}
    out = subprocess.check_output(command, cwd=orch.folder, env=env, text=True)
    assert "{'completed': 1}" in out and "first" in out


@pytest.mark.parametrize("text", [text for page in PAGES for text in blocks(page, "yaml")])
def test_each_piece_of_a_workflow_is_valid(text):
    around = {
        "jobs": [job("train_1")],
        "failure_handlers": [{"name": "thrice", "rules": [{"exit_codes": [1]}]}],
    }
    assert graph_of(**around | yaml.safe_load(text)).warnings == []


@pytest.mark.parametrize("text", [text for page in PAGES for text in blocks(page, "toml")])
def test_each_piece_of_the_settings_is_valid_and_has_an_effect(text):
    environ, path = {"HOOK_SECRET": "secret", "TICKETS_TOKEN": "secret"}, Path("config.toml")
    assert parse_settings(text, path, environ) != parse_settings("", path, environ)
