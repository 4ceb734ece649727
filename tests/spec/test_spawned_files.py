import json

import pytest

from orchestrator.operations.workflows.spawn_requests import request_jobs
from orchestrator.spec import additions
from orchestrator.spec.schema import JobSpec
from protocol.errors import InvalidInput
from tests.support.specs import action, graph_of, handler, job, load, problems, resources, sweep


@pytest.fixture
def spawned(orch):
    """The file that `orch spawn` appends to."""
    orch.env[additions.FILE_VARIABLE] = str(file := orch.folder / "spawned")
    return file


def test_unknown_jobs_are_left_for_the_workflow_to_supply():
    reader = job("b", "x ${results.far.n} ${results.a}", depends_on=["old"])
    reader["if"] = 'status.older == "failed"'
    graph = load(json.dumps({"jobs": [job("a"), reader]}), inherited={})
    links = graph.links[1]
    assert (links.blockers, links.sources) == ((0,), ("a", "far", "older"))
    assert sorted(links.outside) == ["far", "old", "older"]


def test_the_workflows_inputs_lie_beneath_the_files_own():
    keys = {"inputs": {"a": {"type": "integer"}, "b": 5}, "variables": {"e": "own"}}
    text = json.dumps({"jobs": [job("j", "x {a} {b} {c} {d} {e}")], **keys})
    graph = load(text, inputs={"d": "6"}, inherited={"a": 1, "b": 2, "c": 3, "d": 4, "e": 5})
    assert graph.jobs[0].command == "x 1 5 3 6 own"


def test_a_spawned_file_has_no_actions_or_schedulers():
    keys = {"actions": [action("on_workflow_start", "x")], "slurm_schedulers": [{"name": "s"}]}
    found = problems(json.dumps({"jobs": [], **keys}), inherited={})
    assert ["cannot spawn" in one for one in found] == [True, True]


def test_every_field_survives_encoding():
    lists = dict.fromkeys(["input_files", "output_files"], ["f"])  # noqa: RUF024
    lists |= {f"{way}_file_regexes": ["f"] for way in ("input", "output")}
    lists |= {f"{way}_user_data{s}": ["u"] for way in ("input", "output") for s in ("", "_regexes")}
    flags = ["strict", "cache", "supports_termination", "disabled", "share_workspace", "always"]
    numbers = ["retries", "max_parallel", "priority", "timeout_secs", "idle_timeout_secs"]
    full = job("full", "x {item}", **lists, **dict.fromkeys(flags, True))
    full |= dict.fromkeys([*numbers, "max_lost_attempts"], 2)
    full |= {"if": "results.s_1", "for_each": [{"a": 1.5}, None], "result": "json"}
    full |= {"max_log_size": "1m", "env": {"A": "{item}"}, "stdio": "combined", "workspace": "w"}
    full |= {"circuit": "c", "invocation_script": "env", "allow_failure": True, "scheduler": "s"}
    full |= {"depends_on": ["s_1"], "depends_on_regexes": ["s_"], "failure_handler": "h"}
    full |= {"resource_requirements": "big", "cancel_on_blocking_job_failure": False}
    full |= {"labels": ["l"]}
    checked = {"check": "true", "max_rounds": 2, "worktree": True}
    versioned = {"interpreter": "python3", "code_version": "1"}
    graph = graph_of(
        [
            full,
            sweep("s", 2, pty=True, retry={"jitter": True}, depends_on=["ask"]),
            {"name": "ask", "approval": "Go?"},
            {"name": "call", "agent": "g", "action": "h", "payload": {"k": [1]}},
            {"name": "p", "profile": "p", "prompt": "a"},
            {"name": "q", "profile": "p", "prompt_text": "a", **checked},
            {"name": "py", "python": "m:f", "args": [1], "kwargs": {"k": 2}, **versioned},
        ],
        inputs={"n": [1]},
        env={"A": "b"},
        files=[{"name": "f", "path": "f"}],
        user_data=[{"name": "u", "data": {"a": 1}}],
        slurm_schedulers=[{"name": "s"}],
        actions=[action("on_jobs_complete", "x", jobs=["p"])],
        **resources(big={"memory": "1g", "runtime": "1m"}),
        **handler({"exit_codes": [1], "memory_multiplier": 1.5, "causes": ["oom"]}),
    )
    for field in JobSpec.__struct_fields__:
        assert any(getattr(one, field) != getattr(JobSpec(""), field) for one in graph.jobs), field
    outside = load("jobs: [{name: a, command: x, depends_on: [b]}]", inherited={})
    lines = additions.encode(graph) + additions.encode(outside)
    first, second = additions.decode(lines.decode())
    assert (first, second) == (graph, outside)
    assert first.links[1].blockers is first.links[2].blockers


def test_spawn_appends_whole_files_and_needs_no_home(orch, spawned):
    orch.env["ORCH_INPUTS"] = '{"day": "mon"}'
    file = orch.write([sweep("{who}", 2_000, "x {day}")], inputs={"who": None})
    for process in [orch.start("spawn", file, "-i", f"who={who}") for who in "abc"]:
        assert "2,000 jobs will be added" in orch.finish(process).stderr
    assert orch.json("spawn", "-", input="jobs: []") == {"jobs": [], "warnings": []}
    assert "command" in orch("spawn", "-", input="jobs: [{name: a}]", code=2).stderr
    graphs = additions.decode(spawned.read_text())
    assert sorted(one.jobs[-1].name for one in graphs) == ["a_2000", "b_2000", "c_2000"]
    assert graphs[0].jobs[0].command == "x mon"
    assert not orch.home.exists()


def test_spawn_outside_a_job_is_refused(orch):
    assert "only inside a job" in orch("spawn", orch.write([job("a")]), code=2).stderr


def test_a_file_that_would_pass_the_limit_adds_nothing(orch, spawned, monkeypatch):
    monkeypatch.setenv(additions.FILE_VARIABLE, str(spawned))
    with spawned.open("wb") as file:
        file.truncate(size := additions.MAX_BYTES - 10)
    with pytest.raises(InvalidInput, match="past the limit of 64 MiB"):
        request_jobs(str(orch.folder / orch.write([job("a")])), {})
    assert spawned.stat().st_size == size
