import json

import pytest

from tests.support.specs import commands, dependencies, graph_of, job, load, problems


def swept(values, template="{v}"):
    return [one.command for one in graph_of([job("j{v}", template, parameters={"v": values})]).jobs]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ("1:3", "1 2 3"),
        ("0:25:10", "0 10 20"),
        ("-1:1", "-1 0 1"),
        ("0.0:0.4:0.1", "0.0 0.1 0.2 0.3 0.4"),
        ("[1,5]", "1 5"),
        ("['a','b']", "a b"),
        ([1, "x", 2.5], "1 x 2.5"),
    ],
)
def test_forms_of_parameter(values, expected):
    assert swept(values) == expected.split()


def test_format_specifiers():
    assert swept("[7]", "{v:03d}") == ["007"]
    assert swept("[0.5]", "{v:.4f}") == ["0.5000"]


def test_other_braces_are_left_alone():
    text = """${HOME} ${v} awk '{print $1}' {"k": {"n": 1}} {a,b} {other}"""
    assert swept("[1]", text + " {v}") == [text + " 1"]


def test_product_and_zip():
    both = {"a": "[1,2]", "b": "['x','y']"}
    assert list(commands(graph_of([job("{a}{b}", parameters=both)]))) == ["1x", "1y", "2x", "2y"]
    zipped = job("{a}{b}", parameters=both, parameter_mode="zip")
    assert list(commands(graph_of([zipped]))) == ["1x", "2y"]


def test_zip_needs_lists_of_one_length():
    uneven = job("{a}{b}", parameters={"a": "1:2", "b": "1:3"}, parameter_mode="zip")
    assert "zip" in problems(json.dumps({"name": "w", "jobs": [uneven]}))[0]


def test_copies_with_one_name_and_command_merge_their_dependencies():
    graph = graph_of(
        [
            job("part_{i}", use_parameters=["i"]),
            job("total", depends_on=["part_{i}"], use_parameters=["i"]),
        ],
        parameters={"i": "1:3"},
    )
    assert dependencies(graph)["total"] == ["part_1", "part_2", "part_3"]


def test_copies_with_one_name_and_different_commands_are_an_error():
    clash = job("same", "echo {i}", parameters={"i": "1:2"})
    assert '"same"' in problems(json.dumps({"name": "w", "jobs": [clash]}))[0]


@pytest.mark.parametrize(
    ("file", "content"),
    [
        ("rows.csv", 'model,lr\r\n"a,b",0.5\r\nc,1\r\n'),
        ("rows.csv", '\ufeffmodel;lr\n"a,b";0.5\nc;1\n\n'),
        ("rows.json", '[{"model": "a,b", "lr": 0.5}, {"model": "c", "lr": 1}]'),
    ],
)
def test_a_parameters_file_gives_a_job_a_row(tmp_path, file, content):
    (tmp_path / file).write_text(content)
    text = json.dumps({"name": "w", "jobs": [job("{model}", "{lr:.2f}", parameters_file=file)]})
    assert commands(load(text, folder=tmp_path)) == {"a,b": "0.50", "c": "1.00"}


def test_a_ragged_row_is_an_error_with_its_line(tmp_path):
    (tmp_path / "rows.csv").write_text("a,b\n1,2\n3\n")
    text = json.dumps({"name": "w", "jobs": [job("{a}", parameters_file="rows.csv")]})
    assert "rows.csv:3" in problems(text, folder=tmp_path)[0]


def test_a_sweep_past_the_limit_is_refused_before_it_is_expanded():
    huge = job("{a}{b}", parameters={"a": "1:999999999999", "b": "1:999999"})
    assert "1,000,000" in problems(json.dumps({"name": "w", "jobs": [huge]}))[0]


def test_variables_fill_any_string():
    graph = load(
        """
        name: "{who}-flow"
        variables: {who: "${env:USER_NAME}", last: 2}
        jobs: [{name: "j{i}", command: "echo {who}", parameters: {i: "1:{last}"}}]
        """,
        environ={"USER_NAME": "kim"},
    )
    assert graph.workflow.name == "kim-flow"
    assert commands(graph) == {"j1": "echo kim", "j2": "echo kim"}


def test_a_missing_environment_variable_is_an_error():
    assert "ABSENT" in problems('name: w\njobs: [{name: a, command: "${env:ABSENT}"}]')[0]
