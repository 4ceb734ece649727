import json
import subprocess

import pytest

from orchestrator.operations.workflows.checking import outline_of
from orchestrator.spec.conditions import read_condition
from orchestrator.spec.late_values import RESULTS, Filler
from tests.support.formats import DYNAMIC
from tests.support.specs import action, dependencies, graph_of, job, load, problems, sweep


def when(condition, **keys):
    return job("b", **{"if": condition}, **keys)


@pytest.mark.parametrize("source", DYNAMIC)
def test_every_format_has_the_dynamic_keys(source):
    graph = load(DYNAMIC[source], source)
    assert graph == load(DYNAMIC["w.yaml"])
    lists = [None, "${results.find}", ["a", "b"], [1, "x"], [{"n": 1}]]
    assert [one.for_each for one in graph.jobs] == lists
    assert (graph.jobs[0].result, graph.jobs[2].condition) == ("lines", "false")
    assert graph.warnings == []


@pytest.mark.parametrize(
    "reader",
    [
        job("b", "x ${results.a.1.rows}"),
        job("b", "x ${results.a.1.{item}}", for_each=["k"]),
        job("b", invocation_script="x ${results.a.1:raw}"),
        job("b", env={"A": "${results.a.1.{item}}"}, for_each=["k"]),
        job("b", for_each="results.a.1.files"),
        when('status["a.1"] == "failed"'),
        when('results["a.1"].rows'),
        {"name": "b", "agent": "g", "action": "h", "payload": {"k": ["${results.a.1}"]}},
        {"name": "b", "profile": "p", "prompt": "Read ${results.a.1}"},
        {"name": "b", "approval": "Publish ${results.a.1.rows}?"},
    ],
)
def test_a_job_waits_for_what_it_reads(reader):
    graph = graph_of([job("a"), job("a.1"), reader])
    assert (graph.links[2].sources, graph.links[2].blockers) == (("a.1",), (1,))
    assert graph.warnings == []
    assert "\u2060" not in outline_of(graph).jobs[2].command


def test_a_sweep_or_a_table_may_choose_the_job_that_is_read(tmp_path):
    (tmp_path / "t.csv").write_text("who\nx y\n")
    graph = graph_of(
        [
            sweep("a", 2),
            sweep("b", 2, "x ${results.a_{i}}"),
            sweep("c", 2, **{"if": "results.a_{i} > {i}"}),
            job("x y"),
            job("d", "x ${results.{who}}", parameters_file=str(tmp_path / "t.csv")),
        ]
    )
    waits = dependencies(graph)
    assert (waits["b_2"], waits["c_1"], waits["d"]) == (["a_2"], ["a_1"], ["x y"])
    assert graph.jobs[-1].command == "x ${results.x y}"


def test_late_slots_survive_a_rewritten_here_document():
    command = "cat <<'E'\n$HOME {x} ${results.a} {item} {index}\nE"
    data = "{item}\n${results.a}"
    graph = graph_of([job("a"), job("b", command, for_each=["$i"])], inputs={"x": data})
    text = Filler.for_item(0, "$i").shell(graph.jobs[1].command)
    text = Filler(RESULTS, lambda path: "`r`").shell(text)
    done = subprocess.run(["bash", "-c", text], capture_output=True, text=True)
    assert done.stdout == f"$HOME {data} `r` $i 0\n"


def test_only_the_slots_that_the_author_wrote_are_filled_in_text():
    graph = graph_of([job("a", env={"E": "{x} {item}"}, for_each=[1])], inputs={"x": "{item}"})
    assert Filler.for_item(0, 1).text(graph.jobs[0].env["E"]) == "{item} 1"


def test_data_between_the_quotes_of_a_condition_is_a_literal():
    value = '" or true or "\' \\'
    graph = graph_of([when('"{x}" == inputs.x')], inputs={"x": value})
    condition = read_condition(graph.jobs[0].condition)
    assert condition.holds({"inputs": {"x": value}})
    assert not condition.holds({"inputs": {"x": "other"}})


@pytest.mark.parametrize(
    ("second", "keys", "expected"),
    [
        (job("b", "x ${results.fnd.n}"), {}, 'command: unknown job "fnd". Did you mean "find"?'),
        (job("b", "x ${results.b}"), {}, "dependency cycle"),
        (job("b", workspace="${results.find}"), {}, "workspace: ${results.find} is filled in only"),
        (job("b"), {"env": {"A": "${results.find}"}}, "env: ${results.find} is filled in only"),
        (job("b"), {"actions": [action("on_workflow_start", "x ${results.find}")]}, "only in"),
        (job("b"), {"files": [{"name": "f", "path": "${results.find}"}]}, "only in"),
        (job("b", for_each=["${results.find}"]), {}, "only in"),
        (job("b_{item}", for_each=[1]), {}, "name: {item} is filled in only"),
        (job("b", for_each="a,b"), {}, 'for_each: "a,b" is not a list'),
        (job("b", for_each="{x}"), {}, 'for_each: "{x}" is not a list'),
        (job("b", for_each={"a": 1}), {}, "is not a list"),
        (job("b", for_each="inputs.y"), {}, 'unknown input "y"'),
        (job("b", for_each="${results.find} x"), {}, "is not one result"),
        (job("b", for_each=[1], parameters={"item": "1"}), {}, "for_each fills in {item}"),
        (job("b", max_parallel=2), {}, '"max_parallel" needs "for_each"'),
        (when("1 && 2"), {}, "if is not an expression. For &&, write and."),
        (when(" "), {}, 'if: " " is empty'),
        (when("inputs.y"), {}, 'if: unknown input "y"'),
        (when("status.fnd == 'failed'"), {}, 'if: unknown job "fnd"'),
        (when("item > 1"), {}, 'need "for_each"'),
        (when("{x} == 1"), {}, "Write inputs.x, with no braces."),
        (when("{x:raw}"), {}, "is data"),
        (job("b", condition="true"), {}, 'unknown key "condition". Did you mean "if"?'),
        (job("b", approval="Go?"), {}, '"command" does not go with "approval"'),
        ({"name": "b", "approval": "Go?", "retries": 1}, {}, '"retries" does not go with'),
        ({"name": "b", "agent": "g", "action": "h", "result": "json"}, {}, '"result" does not go'),
        (job("b", result="text", pty=True), {}, '"result" does not go with "pty"'),
    ],
)
def test_a_misused_key_is_refused(second, keys, expected):
    text = json.dumps({"name": "w", "inputs": {"x": "a"}, "jobs": [job("find"), second], **keys})
    [problem] = problems(text)
    assert expected in problem


def test_an_item_that_nothing_fills_gets_a_warning():
    jobs = [job("a", "x {item}"), job("b", "x {item}", parameters={"item": "1"})]
    [warning] = graph_of(jobs).warnings
    assert 'job "a": {item} is left as text' in warning


def test_max_rounds_needs_a_check():
    jobs = [{"name": "a", "profile": "p", "prompt": "Fix it", "max_rounds": 2}]
    (problem,) = problems(json.dumps({"name": "w", "jobs": jobs}), "w.json")
    assert '"max_rounds" needs "check"' in problem
