import re
import subprocess

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from orchestrator.spec.references import with_paths
from tests.support.specs import commands, dependencies, graph_of, job, load, problems


def test_all_errors_come_at_once_with_file_line_and_job():
    found = problems("""
        name: w
        jobs:
          - name: train
            command: x
            depend_on: [a]
          - name: a
            command: x
            depends_on: [trian]
            depends_on_regexes: ["^zzz"]
            resource_requirements: none
          - {name: b, command: x, depends_on: [c]}
          - {name: c, command: x, depends_on: [b]}
          - {name: b, command: y}
    """)
    assert found[0] == 'w.yaml:5: job "train": unknown key "depend_on". Did you mean "depends_on"?'
    assert [problem.split(":")[1] for problem in found] == ["5", "8", "9", "10", "11", "13"]
    assert 'Did you mean "train"?' in found[1]
    assert '"b" -> "c" -> "b"' in found[4]


def test_torc_keys_that_are_not_acted_on_warn_once_by_name():
    graph = graph_of(
        [job("a", **{"x-note": 1})],
        compute_node_expiration_buffer_seconds=1,
        jobs_sort_method="none",
        execution_config={"staggered_start": True},
    )
    assert len(graph.warnings) == 3
    assert '"jobs_sort_method"' in "".join(graph.warnings)


def test_a_regex_is_an_unanchored_search_that_skips_the_job_itself():
    graph = graph_of([job("a_work"), job("other"), job("work_sum", depends_on_regexes=["work"])])
    assert dependencies(graph)["work_sum"] == ["a_work"]


def test_readers_wait_for_writers():
    graph = graph_of(
        [
            job("make", "x > ${files.output.f}", output_user_data=["d"]),
            job("by_list", input_files=["f"]),
            job("by_regex", input_user_data_regexes=["^d"]),
            job("by_command", "cat ${files.input.f}"),
        ],
        files=[{"name": "f", "path": "out/f.txt"}],
        user_data=[{"name": "d"}],
    )
    assert list(dependencies(graph).values()) == [[], ["make"], ["make"], ["make"]]
    assert commands(graph)["by_command"] == "cat out/f.txt"


@pytest.mark.parametrize("quote", ["", "'", '"'])
def test_a_path_stays_one_word_however_it_is_quoted(quote):
    path = """a b/it's "x";`id`*"""
    command = with_paths(f"printf %s, {quote}${{files.input.f}}{quote}", {"f": path})
    assert subprocess.check_output(["bash", "-c", command], text=True) == path + ","


def test_resources_are_read_in_their_units():
    graph = load("""
        name: w
        jobs: [{name: a, command: x}]
        resource_requirements: [{name: r, memory: 512m, runtime: P1DT30M}]
        slurm_schedulers: [{name: s, account: a, num_nodes: 3}]
    """)
    assert (graph.resources[0].memory, graph.resources[0].runtime) == (512 << 20, 88_200)
    assert graph.schedulers[0].nodes == 3


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("resource_requirements: [{name: r, memory: lots}]", "512m"),
        ("resource_requirements: [{name: r, runtime: soon}]", "PT1H30M"),
        ("resource_requirements: [{name: r, num_cpus: -1}]", "whole number"),
        ("env: {A=B: c}", "valid name"),
        ("execution_config: {termination_signal: STAHP}", "SIGTERM"),
        (
            "actions: [{trigger_type: on_jobs_ready, action_type: run_commands, commands: x}]",
            "jobs",
        ),
        (
            "actions: [{trigger_type: on_worker_start, action_type: schedule_nodes, scheduler: s}]",
            '"s"',
        ),
    ],
)
def test_a_bad_value_gives_the_remedy(keys, expected):
    (problem,) = problems(f"name: w\njobs: [{{name: a, command: x}}]\n{keys}")
    assert problem.startswith("w.yaml:3:")
    assert expected in problem


@given(st.lists(st.text("ab_1", min_size=1), min_size=1, unique=True), st.data())
def test_a_regex_finds_what_a_plain_search_would(names, data):
    pieces = st.sampled_from(["a", "b", "_", "1", "a*", "b?", "1{0,2}", "a+", ".", "$", "|"])
    pattern = data.draw(st.sampled_from(["", "^"])) + "".join(data.draw(st.lists(pieces)))
    expected = [name for name in names if re.search(pattern, name)]
    assume(expected)
    graph = graph_of([*map(job, names), job("z", depends_on_regexes=[pattern])])
    assert dependencies(graph)["z"] == expected


def test_likely_slips_in_shell_text_are_warned_of():
    slips = [job("a", invocation_script="source env.sh"), job("b", "cat ${file.input.x}")]
    graph = graph_of([*slips, job("c", "echo ${x%.*}", invocation_script="source env.sh &&")])
    assert [warning.split('"')[1] for warning in graph.warnings] == ["a", "b"]
