"""Cells, lines and paths are data, and what is written in the workflow file is shell text."""

import csv
import json
import subprocess

import pytest

from config.paths import expand_path
from tests.support.specs import (
    action,
    commands,
    dependencies,
    graph_of,
    handler,
    job,
    load,
    problems,
)

CELLS = ["$(touch marker)", "Smith & Sons", "costs $5", 'it\'s `id` \\ "x"', "*", "~", "{n} {who}"]
CELLS += ["${files.input.f} ${user_data.input.d} ${results.a} {item} ${env:HOME}"]


def table(folder, cells):
    with (path := folder / "t.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("n", "who"), *enumerate(cells)])
    return str(path)


def printed(command, folder):
    return subprocess.check_output(["bash", "-c", command], text=True, cwd=folder)


def errors(*jobs, **keys):
    return problems(json.dumps({"name": "w", "jobs": jobs, **keys}), "w.json")


def test_cells_never_run_and_lose_nothing(orch):
    command = """{ echo {who}; echo "{who}"; echo '{who}'; printenv WHO; } > {n}.txt"""
    keys = {"parameters_file": table(orch.folder, CELLS), "invocation_script": "export WHO={who};"}
    orch.run([job("j{n}", command, **keys)], user_data=[{"name": "d"}])
    for number, cell in enumerate(CELLS):
        assert (orch.folder / f"{number}.txt").read_text() == f"{cell}\n" * 4
    assert not (orch.folder / "marker").exists()


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("printf '<%s>' {who}", "<echo><$((1+1))>"),
        ("printf '<%s>' {who:q}", "<echo $((1+1))>"),
        ("printf '<%s>' {who:raw}", "<echo><2>"),
        ("printf '<%s>' \"{who:>15}\"", "<  echo $((1+1))>"),
        (" {who}\n", "2\n"),
    ],
)
def test_modes_of_a_cell(tmp_path, command, expected):
    graph = graph_of([job("a", command, parameters_file=table(tmp_path, ["echo $((1+1))"]))])
    assert printed(graph.jobs[0].command, tmp_path) == expected


def test_the_authors_values_are_shell_text_unless_quoted(tmp_path):
    text = "printf '<%s>' {v} {v:q}"
    graph = graph_of(
        [
            job("a", text, invocation_script=text),
            job("b", text.replace("{v", "{p"), use_parameters="p"),
        ],
        variables={"v": "a $((1+1))"},
        parameters={"p": ["a $((1+1))"]},
        actions=[action("on_workflow_start", text)],
        **handler({"match_all_exit_codes": True, "recovery_script": text}),
    )
    scripts = [*commands(graph).values(), graph.jobs[0].invocation_script]
    scripts += [graph.actions[0][0].commands[0], graph.handlers[0].rules[0].recovery_script]
    assert {printed(script, tmp_path) for script in scripts} == {"<a><2><a $((1+1))>"}


def test_a_quote_in_the_authors_value_counts(tmp_path):
    (tmp_path / "list").write_text("$(echo ran) '\n")
    parameters = {"quote": ["'"], "line": f"@{tmp_path}/list"}
    graph = graph_of([job("a", "echo {quote}{line}{quote}", parameters=parameters)])
    assert printed(graph.jobs[0].command, tmp_path) == "$(echo ran) '\n"


def test_one_warning_for_each_column_with_shell_syntax(tmp_path):
    path = table(tmp_path, ["plain words", *CELLS])
    jobs = [job(name + "{n}", 'echo {n} {who} "{who}"', parameters_file=path) for name in "ab"]
    (warning,) = graph_of(jobs).warnings
    assert "t.csv:3" in warning and "{who:raw}" in warning
    for command in ("echo {who:q}", "echo {who:raw}", "{who}"):
        assert not graph_of(
            [job("a{n}", command, parameters_file=table(tmp_path, CELLS[:5]))]
        ).warnings


def test_a_cell_that_would_extend_a_variables_name_is_warned_of(tmp_path):
    graph = graph_of([job("a", "echo $HOME{who}", parameters_file=table(tmp_path, ["x"]))])
    assert "${HOME}{who}" in graph.warnings[0]


def test_a_word_in_arithmetic_is_refused_with_its_row(tmp_path):
    path = table(tmp_path, ["1", "a[$(touch marker)]", "b"])
    (problem,) = errors(job("a{n}", "echo $(({who} + 1))", parameters_file=path))
    assert "t.csv:3" in problem and "{who} stands in arithmetic" in problem


def test_a_path_from_data_is_not_expanded(tmp_path):
    cells = ["$HOME", "~", "~root", "price$5", "it's {item}", "${HOME}"]
    path = table(tmp_path, cells)
    graph = graph_of(
        [job("j{n}", "echo ${files.output.f{n}}", workspace="{who}", parameters_file=path)],
        files=[{"name": "f{n}", "path": "{who}/x", "parameters_file": path}],
    )
    for cell, file, one in zip(cells, graph.files, graph.jobs, strict=True):
        assert one.workspace == "./" * cell.startswith("~") + cell
        assert expand_path(file.path, {"HOME": "/h"}) == f"{one.workspace}/x"
        assert printed(one.command, tmp_path) == f"{one.workspace}/x\n"


def test_a_cell_can_name_a_file_or_be_part_of_a_regex(tmp_path):
    path = table(tmp_path, ["O'Brien $5 (a+)", "a.c", "abc"])
    graph = graph_of(
        [
            job("w {who}", "echo ${files.output.{who}} {who:q}", parameters_file=path),
            job("r{n}", depends_on_regexes="^w {who}$", parameters_file=path),
        ],
        files=[{"name": "{who}", "path": "{n}.txt", "parameters_file": path}],
    )
    assert printed(graph.jobs[0].command, tmp_path) == "0.txt O'Brien $5 (a+)\n"
    assert [dependencies(graph)[f"r{n}"] for n in range(3)] == [[j.name] for j in graph.jobs[:3]]


def test_every_kind_of_script_can_name_a_file(tmp_path):
    text = 'echo "${files.input.f}"'
    graph = graph_of(
        [job("a", text, invocation_script=text)],
        files=[{"name": "f", "path": "price$5 `id`.txt"}],
        actions=[action("on_workflow_start", text)],
        **handler({"match_all_exit_codes": True, "recovery_script": text}),
    )
    scripts = [graph.jobs[0].command, graph.jobs[0].invocation_script]
    scripts += [graph.actions[0][0].commands[0], graph.handlers[0].rules[0].recovery_script]
    assert {printed(script, tmp_path) for script in scripts} == {"price$5 `id`.txt\n"}


def test_a_list_in_a_file_gives_a_job_a_line(tmp_path):
    (tmp_path / "list.txt").write_bytes(b"# note\r\n a \r\n\r\n$(id)\r\n007")
    text = "name: w\nparameters: {s: '@ list.txt'}\njobs:\n- name: j_{s}\n  command: echo {s}\n"
    graph = load(text + "  use_parameters: s", folder=tmp_path)
    assert commands(graph) == {"j_a": "echo a", "j_$(id)": "echo '$(id)'", "j_007": "echo 007"}
    assert "list.txt:4" in graph.warnings[0]


@pytest.mark.parametrize(
    ("value", "cause"), [("@absent", "cannot read"), ("@/dev/null", "no values")]
)
def test_a_list_that_is_missing_or_empty(value, cause):
    (problem,) = errors(job("a{s}", parameters={"s": value}))
    assert cause in problem


@pytest.mark.parametrize("value", ["{1:3}", "{ 1:3 }", "1:3:", " 1 : 3 ", "[1, 2, 3,]"])
def test_torcs_other_ways_to_write_values(value):
    assert list(commands(graph_of([job("{i}", parameters={"i": value})]))) == ["1", "2", "3"]


@pytest.mark.parametrize(
    ("slot", "value", "expected"),
    [
        ("{p:.0%}", "0.25", "25%"),
        ("{p:.2}", "0.126", "0.13"),
        ("{p:02}", "7", "07"),
        ("{p:,}", "12000", "12,000"),
        ("{p:_>4}", "007", "_007"),
        ("{p:#x}", "255", "0xff"),
        ("{p:04b}", "5", "0101"),
        ("{p:.1E}", "1500", "1.5E+03"),
        *(
            (text, "7", text)
            for text in ("{p: .x}", "{p:.x}", "{p:1}", "{p:$x}", "{p:true}", "{p--}")
        ),
    ],
)
def test_formats(slot, value, expected):
    assert graph_of([job("a", slot, parameters={"p": [value]})]).jobs[0].command == expected


@pytest.mark.parametrize("form", ["03z", "%03d", "3", ".2d", "3i"])
def test_a_bad_format_is_refused_by_name(form):
    (problem,) = errors(job(f"a{{p:{form}}}", parameters={"p": "1:2"}))
    assert f"{{p:{form}}}" in problem


def test_case_and_spacing_do_not_matter_but_an_exact_name_wins():
    graph = graph_of(
        [job("a", "{DATA_ROOT} {Data Root} {n} {N} {LR}", parameters={"n": [1], "lr": [2]})],
        variables={"data_root": "/d", "N": 9},
    )
    assert commands(graph) == {"a": "/d /d 1 9 2"} and not graph.warnings


@pytest.mark.parametrize(
    ("command", "advice"),
    [
        ("ls {data_rot}", "Did you mean {data_root}?"),
        ("ls { data_root }", "Did you mean {data_root}?"),
        ("ls {sed:03d}", "Did you mean {seed}?"),
        ("ls {seed}", "use_parameters"),
        ("awk '{print}' {a,b} {} ${data_rot} {other}", None),
    ],
)
def test_a_near_miss_is_warned_of(command, advice):
    graph = graph_of(
        [job("a", command)],
        actions=[action("on_workflow_start", command.replace("{se", "{"))],
        variables={"data_root": "/d"},
        parameters={"seed": "1:2"},
    )
    assert graph.jobs[0].command == command
    assert len(graph.warnings) == bool(advice) + ("data" in (advice or ""))
    assert all(advice in warning for warning in graph.warnings)


def test_env_is_literal_with_a_warning():
    env = {"OUT": "~/results", "PATH": "./bin:$PATH", "FINE": "costs $5 ~ pa$$word"}
    graph = graph_of([job("a", env=env)], env={"LIB": "${HOME}/lib"})
    assert graph.jobs[0].env == env
    advice = [warning.split()[-1] for warning in graph.warnings]
    assert advice == ["${env:HOME}.", "${env:HOME}.", "${env:PATH}."]


@pytest.mark.parametrize(
    ("line", "is_cut"),
    [
        ('command: echo "fix #7"', True),
        ("command: echo 'é # b'", True),
        ("command: echo $(grep # x)", True),
        ("command: git commit -m fix #7", True),
        ("command: echo 'a' # it's a comment", False),
        ("command: 'echo \"fix #7\"' #7", False),
        ('command: |\n      echo "fix #7"', False),
    ],
)
def test_a_command_that_yaml_cuts_is_warned_of(line, is_cut):
    found = load(f"name: w # Bob's\njobs:\n  - name: a\n    {line}\n").warnings
    assert [one.startswith("w.yaml:4: YAML cut") for one in found] == [True] * is_cut


@pytest.mark.parametrize("is_on", [True, False])
def test_resource_monitor_takes_torcs_current_form(is_on):
    written = {"enabled": not is_on, "jobs": {"enabled": is_on, "granularity": "time_series"}}
    graph = graph_of([job("a")], resource_monitor=written)
    monitor = graph.workflow.resource_monitor
    assert (monitor.enabled, monitor.granularity, graph.warnings) == (is_on, "time_series", [])
