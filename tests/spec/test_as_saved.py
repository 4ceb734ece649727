"""Files as people save them give what the clean file gives, or a message that names the cause."""

from textwrap import dedent

import pytest
from msgspec import UNSET, structs

from config.home import Home
from config.loading import load_settings
from orchestrator.operations.workflows.checking import read_workflow
from tests.support.formats import SAME
from tests.support.specs import commands, graph_of, job, load, problems, resources

SAVINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "tabs": lambda text: text.replace("\n  ", "\n\t").encode(),
}
NESTED = "name: w\njobs:\n  - name: a\n    command: |\n      echo é\n      date\n"


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("source", [*SAME, "w.YML"])
def test_a_workflow_in_any_format(tmp_path, source, saving):
    text = dedent(SAME.get(source, NESTED))
    (path := tmp_path / f"mes données {source}").write_bytes(SAVINGS[saving](text))
    assert structs.replace(read_workflow(str(path)), source=UNSET) == load(text, source)


def test_tabs_are_refused_only_where_their_width_matters():
    assert load(NESTED.replace("  ", "\t")) == load(NESTED)
    assert load(NESTED.replace("    ", "\t")) == load(NESTED)
    assert commands(load(NESTED.replace("  - n", "\t- n") + "      \tkept"))["a"].endswith("\tkept")
    assert "not tabs" in problems("name: w\nmetadata:\n    a:\n\tb: 1\njobs: [{name: a}]")[0]


@pytest.mark.parametrize(
    ("source", "text", "cause"),
    [
        ("w.yaml", f"```yaml\n{NESTED}```", "```"),
        ("w.yaml", NESTED.replace("name: w", "name:\xa0w"), "no-break space"),
        ("w.json", "{\u201cname\u201d: 1}", "curly quotes"),
    ],
)
def test_pasted_text_is_named_as_the_cause(source, text, cause):
    assert cause in problems(text, source)[0]


@pytest.mark.parametrize(
    ("key", "spellings", "value"),
    [
        ("memory", ["2G", "2GB", "2 GiB", "2\xa0gb", "2048m"], 2 << 30),
        ("memory", ["1.5g"], 3 << 29),
        ("runtime", ["90m", "01:30:00", "1:30:00", "PT1H30M", "1.5h", "1 hour 30 mins"], 5400),
    ],
)
def test_units(key, spellings, value):
    for one in spellings:
        assert getattr(graph_of([job("a")], **resources(r={key: one})).resources[0], key) == value


def test_one_value_for_a_list_and_a_number_for_a_name():
    assert graph_of([job(7), job("b", depends_on=7)]) == graph_of(
        [job("7"), job("b", depends_on=["7"])]
    )


@pytest.mark.parametrize("saving", SAVINGS)
def test_a_table_with_semicolons_and_empty_rows(tmp_path, saving):
    (path := tmp_path / "à b.CSV").write_bytes(SAVINGS[saving]("\nn;lr\n;\né;0,5\n\n"))
    graph = graph_of([job("{n}", "echo {lr}", parameters_file=str(path))])
    assert commands(graph) == {"é": "echo 0,5"}
    assert "decimal commas" in graph.warnings[0]


@pytest.mark.parametrize("saving", SAVINGS)
def test_settings(tmp_path, saving):
    clean = """[agents.7]\ncommand = ["é"]\ntimeout_secs = 1800\nretry.max_attempts = 2
        retry.max_backoff_ms = 5000\n[[planner.rules]]\nwords = ["go"]\nagent = "7"\naction = "x"
    """
    loose = clean.replace("1800", '"30m"').replace("= 2", '= "2"').replace("5000", '"5s"')
    loose = loose.replace('["go"]', '"go"').replace('"7"', "7")
    found = []
    for data in (clean.encode(), SAVINGS[saving](loose)):
        (tmp_path / "config.toml").write_bytes(data)
        found.append(load_settings(Home(tmp_path)))
    assert found[0] == found[1] and found[0].agents["7"].timeout_secs == 1800
