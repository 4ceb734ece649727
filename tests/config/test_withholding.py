"""A stored environment holds no secret, and its jobs still get every value."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from config.loading import parse_settings
from config.withholding import restored, withheld
from tests.support.specs import job

AGENT = '[agents.a]\ncommand = ["true"]\n'
USES_KEY = AGENT + 'env.K = "{{KEY}}"'


def stored(tmp_path, text, environment):
    (path := tmp_path / "config.toml").write_text(text)
    return withheld(environment, parse_settings(text, path, environment))


@pytest.mark.parametrize(
    "setting, value",
    [
        ('retry.max_attempts = "{{TRIES:-3}}"', "1"),
        ('timeout_secs = "{{TRIES}}"', "1000000"),
        ('env.N = "{{TRIES:-3}}"', "1"),
        ('cwd = "{{TRIES}}"', "/usr/bin"),
        ('[logging]\nlevel = "{{TRIES}}"', "warning"),
        ('[llm.ollama]\napi_key = "ollama"', "ollama"),
    ],
)
def test_what_is_no_secret_is_stored(tmp_path, setting, value):
    environment = {"TRIES": value, "SAME": value, "WITHIN": f"a:{value}/b"}
    assert stored(tmp_path, AGENT + setting, environment) == environment


def test_a_short_secret_is_withheld_only_where_it_is_one(tmp_path):
    environment = {"KEY": "42", "THREADS": "42", "DB_PASSWORD": "42", "URL": "db://u:42@h"}
    kept = stored(tmp_path, USES_KEY, environment)
    assert [name for name, value in kept.items() if "42" in (value or "")] == ["THREADS"]
    assert restored(kept, {"KEY": "42"}) == environment


@pytest.mark.parametrize(
    "text, own, value",
    [
        (USES_KEY, {"KEY": "s3cret/value"}, "db://u:s3cret%2Fvalue@h"),
        (USES_KEY, {"KEY": "s3cret-value"}, "s3cret-value s3cret-value"),
        ('[llm.openai]\napi_key = "s3cret-plain"', {}, "Bearer s3cret-plain"),
        ("", {"ORCH_API_TOKEN": "s3cret-token"}, "Authorization: Bearer s3cret-token"),
    ],
)
def test_a_secret_inside_a_value_is_withheld_and_put_back(tmp_path, text, own, value):
    kept = stored(tmp_path, text, own | {"V": value})
    assert "s3cret" not in json.dumps(list(kept.values())).replace(str(tmp_path), "")
    assert restored(kept, own) == own | {"V": value}


@given(st.lists(st.text(st.characters(exclude_characters="\0", codec="utf-8")), min_size=2))
def test_any_text_around_a_secret_comes_back(tmp_path_factory, parts):
    environment = {"KEY": "s3cret-value", "V": "s3cret-value".join(parts)}
    kept = stored(tmp_path_factory.getbasetemp(), USES_KEY, environment)
    assert "s3cret-value" not in kept["V"]
    assert restored(kept, {"KEY": "s3cret-value"}) == environment


def test_a_value_is_never_given_with_a_hole_in_it(tmp_path):
    kept = stored(tmp_path, USES_KEY, {"KEY": "s3cret-value", "URL": "db://u:s3cret-value@h"})
    assert restored(kept, {}) == {}
    assert restored(kept, {"URL": "the supervisor's"}) == {"URL": "the supervisor's"}


def test_a_job_gets_its_variables_from_a_supervisor_that_has_only_the_secret(orch):
    orch.settings(USES_KEY + '\nretry.max_attempts = "{{TRIES:-3}}"')
    orch.env["KEY"] = "s3cret-value"
    orch("supervisor", "start")
    orch.env |= {"TRIES": "1", "OMP_NUM_THREADS": "1", "DATABASE_URL": "db://u:s3cret-value@h"}
    file = orch.write([job("a", "echo $TRIES $OMP_NUM_THREADS $DATABASE_URL > seen")])
    assert orch("submit", file).stderr == ""
    orch("schedule", "add", "s", "--every", "9h", "--", "true")
    orch("wait", 1)
    assert orch.words("seen") == ["1", "1", "db://u:s3cret-value@h"]
    files = (path for path in orch.home.rglob("*") if path.is_file())
    assert not any(b"s3cret" in path.read_bytes() for path in files)


def test_the_submitter_is_warned_if_the_supervisor_lacks_the_secret(orch):
    orch.settings(USES_KEY)
    orch("supervisor", "start")
    orch.env |= {"KEY": "s3cret-value", "DATABASE_URL": "db://u:s3cret-value@h"}
    warning = orch("submit", orch.write([job("a")])).stderr
    assert "KEY, DATABASE_URL" in warning and "s3cret" not in warning
