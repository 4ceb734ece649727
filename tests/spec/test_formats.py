import pytest

from config.text import decode_text
from protocol.errors import InvalidInput
from tests.support.formats import SAME
from tests.support.specs import commands, dependencies, load, problems


@pytest.mark.parametrize("source", ["w.json5", "w.kdl"])
def test_every_format_gives_the_same_graph(source):
    assert load(SAME[source], source) == load(SAME["w.yaml"])
    assert dependencies(load(SAME[source], source))["b"] == ["a_1", "a_2"]


@pytest.mark.parametrize("source", SAME)
def test_a_file_without_a_suffix_is_known_by_its_content(source):
    assert load(SAME[source], "stdin") == load(SAME["w.yaml"])


def test_yaml_values_stay_as_written():
    graph = load("""
        name: 1.10
        jobs:
          - {name: no, command: true}
          - name: r{i}
            command: "true"
            parameters:
              i: 1:30
    """)
    assert graph.workflow.name == "1.10"
    assert commands(graph)["no"] == "true"
    assert len(graph.jobs) == 31


def test_yaml_anchors_and_merge_keys_work():
    graph = load("""
        name: w
        x-base: &base {command: echo base, priority: 3}
        jobs:
          - {<<: *base, name: a}
          - {<<: *base, name: b, command: echo own}
    """)
    assert [(job.command, job.priority) for job in graph.jobs] == [
        ("echo base", 3),
        ("echo own", 3),
    ]


@pytest.mark.parametrize(
    ("source", "text"),
    [
        ("w.yaml", "name: w\njobs: [{name: a, command: x}]\nname: v"),
        ("w.json", '{"name": "w",\n"jobs": [{"name": "a", "command": "x"}],\n"name": "v"}'),
        ("w.kdl", 'name "w"\njob "a" { command "x"; }\nname "v"'),
    ],
)
def test_a_duplicate_key_is_an_error_with_its_line(source, text):
    (problem,) = problems(text, source)
    assert problem.startswith(f"{source}:3:")
    assert "name" in problem


@pytest.mark.parametrize(
    ("source", "text"),
    [
        ("w.yaml", "name: w\njobs:\n  - @a"),
        ("w.json", '{"name": "w",\n\n"jobs": [}'),
        ("w.kdl", 'name "w"\n\njob "a" { command "x" } }'),
    ],
)
def test_a_syntax_error_names_its_line(source, text):
    assert problems(text, source)[0].startswith(f"{source}:3:")


@pytest.mark.parametrize("text", ["", "# only a comment", "- a list"])
def test_what_is_no_workflow_says_so(text):
    assert problems(text)[0].startswith("w.yaml:1:")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_any_unicode_encoding_and_line_ending_is_read(encoding):
    assert decode_text("name: é\r\nb\rc\n".encode(encoding), "f") == "name: é\nb\nc\n"


def test_a_legacy_code_page_is_refused_and_not_guessed():
    with pytest.raises(InvalidInput, match=r"f:2: byte 0xe9 .* save it as UTF-8"):
        decode_text("a\né x".encode("cp1252"), "f")
