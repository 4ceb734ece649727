import tomllib
from pathlib import Path
from textwrap import dedent

import pytest

from config.loading import parse_settings
from config.settings import MASK, Retry, Settings
from orchestrator.operations.agents.routing import route
from orchestrator.operations.common.settings import effective
from protocol.errors import InvalidInput


def parse(text, **environ):
    return parse_settings(dedent(text).lstrip("\n"), Path("/etc/c.toml"), environ)


def test_no_settings_are_needed():
    assert parse("") == Settings(source="/etc/c.toml")
    agent = Settings().agents["git_agent"]
    assert (agent.timeout_secs, agent.retry.jitter, agent.circuit_breaker.ignore_codes) == (
        30,
        False,
        (),
    )


def test_each_agent_overrides_only_the_keys_that_it_names():
    agents = parse("""
        [agents.default]
        timeout_secs = 9
        retry = { max_attempts = 5, max_backoff_ms = 7 }
        [agents.mine]
        command = "python3 'my agent.py'"
        cwd = "sub"
        retry = { max_attempts = 2 }
    """).agents
    mine = agents["mine"]
    assert (mine.timeout_secs, mine.retry) == (9, Retry(2, 500, 7))
    assert (mine.command, mine.cwd) == (("python3", "my agent.py"), "/etc/sub")
    assert agents["git_agent"].retry == Retry(5, 500, 7)


def test_every_error_names_its_line_and_key_and_repeats_no_secret():
    with pytest.raises(InvalidInput) as caught:
        parse(
            """
            [agents.a]
            command = ["x"]
            timeout_sec = 1
            retry = { max_attempts = 0 }
            max_concurrency = "{{SECRET}}"
            circuit_breaker.ignore_codes = ["timeouts"]
            [llm.openai]
            api_key = "{{ABSENT}}"
            [[planner.rules]]
            agent = "a"
            acton = "do"
            """,
            SECRET="hunter2",
        )
    found = caught.value.problems
    assert [problem.split(":")[1] for problem in found] == ["3", "4", "5", "6", "8", "11"]
    assert found[0].endswith(
        'agents.a.timeout_sec: unknown key "timeout_sec". Did you mean "timeout_secs"?'
    )
    assert "llm.openai.api_key: the environment variable ABSENT" in found[4]
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a = \nb", "c.toml:1: not valid TOML"),
        ("[agents.git_agnet]", 'Did you mean "git_agent"?'),
        ("agents = 3", "expected a table"),
        ("[agents.a]\ncommand = []", "length"),
        ("[agents.default]\ntimeout_secs = nan", "a number"),
        ("[llm]\ndefault_provider = 'x'", "Add [llm.x]"),
        ("[llm.own]\nmodel_name = 'x'", "base_url"),
        ("[[planner.rules]]\nagent = 'git_agent'\naction = 'x'\nregex = '('", "c.toml:4:"),
    ],
)
def test_bad_settings_say_what_to_do(text, expected):
    with pytest.raises(InvalidInput) as caught:
        parse(text)
    assert expected in str(caught.value)


@pytest.mark.parametrize(
    ("message", "action"),
    [
        ("Please ROLL  out now", "deploy"),
        ("scroll outside", "execute"),
        ("what is the git status?", "git_status"),
        ("legit status", "execute"),
        ("search my notes for tea", "search_notes"),
        ("git commit everything and update my note", "execute"),
    ],
)
def test_rules_match_whole_words_and_the_built_in_ones_only_read(message, action):
    settings = parse("""
        [llm.ollama]
        [[planner.rules]]
        words = ["roll out"]
        agent = "git_agent"
        action = "deploy"
    """)
    assert route(message, settings)[1] == action


def test_init_check_and_show_with_secrets_masked(orch):
    orch("config", "init")
    assert "--force" in orch("config", "init", code=2).stderr
    assert orch.json("config", "check")["valid"]
    with open(orch.home / "config.toml", "a") as file:
        file.write('[llm.openai]\napi_key = "sk-plain"\n[agents.a]\ncommand = ["x", "-k={{K}}"]')
    assert "K is not set" in orch("config", "check", code=2).stderr
    orch.env["K"] = "from-the-environment"
    shown = tomllib.loads(orch("config", "show").stdout)
    assert shown["llm"]["openai"]["api_key"] == "********"
    assert shown["agents"]["a"]["command"] == ["x", "-k=********"]
    assert orch.json("config", "show")["agents"]["a"]["retry"]["max_backoff_ms"] == 5000


def test_a_settings_file_that_is_named_must_exist(orch):
    orch.env["ORCH_CONFIG"] = "absent.toml"
    assert "absent.toml: cannot read it" in orch("agents", code=2).stderr


@pytest.mark.parametrize(
    "text",
    [
        '[triage.mcp_servers.docs]\ncommand = ["x"]\nenv = { API_KEY = "hunter2hunter2" }',
        '[agents.a]\nmcp_url = "http://localhost/mcp"\nheaders = { Cookie = "id=hunter2hunter2" }',
        '[agents.a]\nmcp_url = "http://localhost/mcp?page=7&api_key=hunter2hunter2%2B"',
    ],
)
def test_a_secret_for_an_mcp_server_is_masked(text):
    shown = str(effective(parse(text)))
    assert "hunter2" not in shown and MASK in shown
