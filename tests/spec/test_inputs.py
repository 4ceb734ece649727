import json
import subprocess
from datetime import date, timedelta

import pytest

from orchestrator.spec.inputs import Declaration, parse_assignments
from orchestrator.spec.late_values import has_marks
from orchestrator.spec.loading import declared_inputs
from protocol.errors import InvalidInput
from tests.support.specs import action, commands, graph_of, handler, job, load, problems, sweep

HOSTILE = ["a b", "", "$(echo ran) `echo ran`", "'\"\\", "{i} {x} {item}", "${results.a}", "a\nb"]


def text_of(declared, jobs=None, **keys):
    return json.dumps({"name": "w", "inputs": declared, "jobs": jobs or [job("a")], **keys})


def printed(command):
    return subprocess.run(["bash", "-c", command], capture_output=True, text=True).stdout


@pytest.mark.parametrize(
    ("kind", "given", "value"),
    [
        ("string", "007", "007"),
        ("integer", "-3", -3),
        ("integer", 0, 0),
        ("number", "0.5", 0.5),
        ("number", 2, 2),
        ("boolean", "no", False),
        ("boolean", True, True),
        ("date", "2024-02-29", "2024-02-29"),
        ("list", "a, b", ["a", "b"]),
        ("list", "", []),
        ("list", '[1, "a,b"]', [1, "a,b"]),
        ("list", [{"a": None}], [{"a": None}]),
    ],
)
def test_a_value_takes_the_declared_type(kind, given, value):
    found = load(text_of({"x": {"type": kind}}), inputs={"x": given}).inputs["x"]
    assert (found, type(found)) == (value, type(value))


@pytest.mark.parametrize(
    ("kind", "given"),
    [
        *[("string", one) for one in (3, None, "a\0", "\udcff", "{\u2060item}")],
        *[("integer", one) for one in ("1.5", True, "9" * 30)],
        *[("number", one) for one in ("nan", "1e999", False, [1])],
        *[("date", one) for one in ("2023-02-29", "20240101", 5)],
        *[("list", one) for one in ("[a", {"a": 1}, '["\\u0000"]', "[" * 99 + "]" * 99)],
        ("boolean", "maybe"),
    ],
)
def test_an_ill_typed_value_is_refused(kind, given):
    [problem] = problems(text_of({"x": {"type": kind}}), inputs={"x": given})
    assert problem.startswith('w.yaml:1: input "x": ')


def test_missing_unknown_and_unlisted_values_are_reported_together():
    text = text_of({"day": {"type": "date"}, "mode": {"choices": ["quick", "full"]}})
    found = "\n".join(problems(text, inputs={"dya": "today", "mode": "ful"}))
    assert 'unknown input "dya". Did you mean "day"?' in found
    assert "Pass --input day=VALUE" in found
    assert '"ful" is not one of quick, full' in found


@pytest.mark.parametrize(
    ("declared", "expected"),
    [
        ({"x": {"type": "integer", "default": "a"}}, 'default: "a" is not an integer'),
        ({"x": {"choices": ["a"], "default": "b"}}, 'default: "b" is not one of a'),
        ({"x": {"type": "text", "default": "b"}}, "is not one of string, integer"),
        ({"x": {"defualt": "b"}}, 'Did you mean "default"?'),
        ({"a-b": "c"}, "is not a valid name"),
        (["x"], "inputs must be a mapping"),
    ],
)
def test_a_bad_declaration_is_refused(declared, expected):
    assert expected in "\n".join(problems(text_of(declared)))


def test_a_default_implies_the_type_unless_that_would_change_its_text():
    graph = load("""
        name: w
        inputs: {a: 3, b: false, c: [x], d: 3.10, e: 007, f: 0.5, g: {default: 1, choices: [1, z]}}
        jobs: [{name: a, command: "true"}]
    """)
    assert graph.inputs == {
        "a": 3,
        "b": False,
        "c": ["x"],
        "d": "3.10",
        "e": "007",
        "f": 0.5,
        "g": "1",
    }


def test_relative_dates_are_resolved_at_load_but_not_in_the_declarations():
    text = text_of({"day": {"type": "date", "default": "yesterday", "description": "Which"}})
    before, found, after = date.today(), load(text).inputs["day"], date.today()
    assert before <= date.fromisoformat(found) + timedelta(1) <= after
    assert declared_inputs(text, "w.json", {}) == [
        Declaration("day", "date", "yesterday", [], "Which")
    ]


def test_stored_values_lie_beneath_given_ones_and_may_be_out_of_date():
    stored = {"a": 1, "b": 2, "gone": 3}
    graph = load(text_of({"a": 0, "b": 0}), inputs={"b": "5"}, stored=stored)
    assert graph.inputs == {"a": 1, "b": 5}


def test_assignments():
    assert parse_assignments(["a=b=c", "d="]) == {"a": "b=c", "d": ""}
    for pairs in (["a"], ["=a"], ["a=1", "a=2"]):
        with pytest.raises(InvalidInput, match="--input"):
            parse_assignments(pairs)


@pytest.mark.parametrize("value", HOSTILE)
def test_a_value_is_one_word_that_no_pass_fills_again(value, tmp_path):
    (tmp_path / "t.csv").write_text("i\n{x}\n")
    command = "printf '<%s>' {x} \"{inputs.x}\" '${inputs.x}' {path} {i:q}"
    text = text_of(
        {"x": None},
        [job("a", command, parameters_file="t.csv", env={"E": "{x}|{i}"})],
        variables={"path": "in/{x}"},
        actions=[action("on_workflow_start", "printf '<%s>' {x}")],
        **handler({"exit_codes": [1], "recovery_script": "cat <<'E'\n${inputs.x}\nE"}),
    )
    graph = load(text, folder=tmp_path, inputs={"x": value})
    assert printed(graph.jobs[0].command) == f"<{value}>" * 3 + f"<in/{value}><{{x}}>"
    assert graph.jobs[0].env == {"E": value + "|{x}"}
    assert not has_marks(graph.jobs[0].env["E"])
    assert graph.links[0].sources == ()
    assert printed(graph.actions[0][0].commands[0]) == f"<{value}>"
    assert printed(graph.handlers[0].rules[0].recovery_script) == value + "\n"


def test_inputs_work_wherever_variables_do():
    graph = graph_of(
        [
            job("a_{n}", "x {n:03d} {flags:raw} {all}", timeout_secs="{n}"),
            sweep("s", "{n}"),
            job("f_{f}", "x {f}", parameters={"f": "{all}"}),
            {"name": "p", "agent": "g", "action": "h", "payload": {"n": "{n}", "s": ["{all}!"]}},
        ],
        name="w{n}",
        inputs={"n": 2, "flags": "-a -b", "all": ["u v", "$w"], "dir": "$HOME"},
        env={"N": "$${inputs.n}"},
        files=[{"name": "f", "path": "{dir}/f"}],
    )
    assert (graph.workflow.name, graph.workflow.env) == ("w2", {"N": "$2"})
    assert list(commands(graph)) == ["a_2", "s_1", "s_2", "f_u v", "f_$w", "p"]
    assert graph.jobs[0].command == """x 002 -a -b '["u v","$w"]'"""
    assert graph.jobs[0].timeout_secs == 2
    assert [one.command for one in graph.jobs[3:5]] == ["x 'u v'", "x '$w'"]
    assert graph.jobs[5].payload == {"n": 2, "s": ['["u v","$w"]!']}
    assert graph.files[0].path == "${$}HOME/f"
    assert graph.sweeps[:2] == [None, "s_{i}"]
    assert graph.warnings == []


@pytest.mark.parametrize(
    ("jobs", "keys", "expected"),
    [
        ([job("a")], {"variables": {"day": "1"}}, "is an input and a variable"),
        ([job("a", parameters={"day": "1"})], {}, "is an input and a parameter"),
        ([job("a", "x ${inputs.dya}")], {}, 'unknown input "dya". Did you mean "day"?'),
        ([job("a", "x {v:q}")], {"variables": {"v": "in/{day}"}}, "holds an input"),
        ([job("a", "echo $(({day}))")], {}, "stands in arithmetic"),
        ([job("a")], {"env": {"A": "{day:03d}"}}, "cannot show the value"),
    ],
)
def test_a_misused_input_is_refused(jobs, keys, expected):
    [problem] = problems(text_of({"day": "x"}, jobs, **keys))
    assert expected in problem


def test_validate_and_graph_take_inputs(orch):
    file = orch.write([job("a_{n}")], inputs={"n": {"type": "integer"}})
    assert "--input n=VALUE" in orch("validate", file, code=2).stderr
    assert orch.json("validate", file, "-i", "n=4")["jobs"][0]["name"] == "a_4"
    assert "a_5" in orch("graph", file, "--input", "n=5").stdout
