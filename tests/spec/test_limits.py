"""Each is refused by a process that has too little memory and CPU time to do otherwise."""

import json
import resource

import pytest

from orchestrator.spec import catalog
from tests.support.specs import graph_of, job, problems, sweep


def as_json(*jobs, **keys):
    return json.dumps({"name": "w", "jobs": jobs, **keys})


def aliases(first):
    levels = [f"x-{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 10)}]" for n in range(1, 12)]
    return "\n".join([f"x-0: &a0 {first}", *levels, "metadata: *a11"])


AXES = {f"p{n}": "0.0:99999.0:0.1" for n in range(300)}
DOUBLING = {"v0": "xx"} | {f"v{n}": f"{{v{n - 1}}}" * 2 for n in range(1, 40)}
CASES = {
    "size.yaml": lambda: "#" * (33 << 20),
    "deep.yaml": lambda: "[" * 10**6,
    "deep.json": lambda: "[" * 10**6,
    "deep.kdl": lambda: "a {" * 10**6,
    "flat.yaml": lambda: f"metadata: [{'1,' * 10**7}1]",
    "aliases.yaml": lambda: aliases("x"),
    "long_aliases.yaml": lambda: aliases("x" * 10**6),
    "variables.json": lambda: as_json(job("a"), variables=DOUBLING),
    "range.json": lambda: as_json(sweep("a", 999_999_999_999)),
    "product.json": lambda: as_json(job("a", parameters=AXES), parameters=AXES),
    "sum.json": lambda: as_json(*(sweep(name, 999_999) for name in "abc")),
    "values.json": lambda: as_json(
        job("a{i}", "{v}", parameters={"i": "1:99999", "v": ["x" * 10**6]})
    ),
    "widths.json": lambda: as_json(sweep("a", 50_000, "{i:999d}" * 1_000)),
    "links.json": lambda: as_json(sweep("a", 20_000, depends_on_regexes=["^a"])),
    "regex.json": lambda: as_json(job("a" * 60 + "!"), job("b", depends_on_regexes="(a|aa)+$")),
    "slow_regex.json": lambda: as_json(
        sweep("a" * 24, 5_000), job("b", depends_on_regexes="^(a|aa)+$")
    ),
    "repeats.json": lambda: as_json(job("a", depends_on_regexes="((a{999}){999}){999}")),
    "endless.json": lambda: as_json(job("a", parameters_file="/dev/zero")),
}


def capped():
    resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))
    resource.setrlimit(resource.RLIMIT_CPU, (15, 15))


@pytest.mark.parametrize("file", CASES)
def test_input_past_a_limit_is_refused(orch, file):
    (orch.folder / file).write_text(CASES[file]())
    complaint = orch("validate", file, code=2, preexec_fn=capped).stderr
    assert complaint.startswith(f"{file}:") and "limit" in complaint


def test_many_regexes_share_one_budget(monkeypatch):
    jobs = sweep("a", 200), sweep("b", 200, depends_on_regexes=["[a]_{i}$"])
    assert len(graph_of(jobs).jobs) == 400
    monkeypatch.setattr(catalog, "MAX_REGEX_SECONDS", 0)
    assert "all the regexes" in problems(as_json(*jobs), "w.json")[0]


def all_to_all(width):
    return as_json(sweep("a", width), sweep("b", width, depends_on_regexes=["^a"]))


@pytest.mark.parametrize("command", [("validate", "--json"), ("graph",), ("graph", "--json")])
def test_too_many_dependencies_to_list(orch, command):
    (orch.folder / "w.json").write_text(all_to_all(10_000))
    done = orch(*command, "w.json", code=2, preexec_fn=capped)
    assert "limit of 10,000,000" in done.stdout + done.stderr


def test_many_dependencies_are_counted_or_streamed(orch):
    (orch.folder / "w.json").write_text(all_to_all(10_000))
    assert "100,000,000 dependencies" in orch("validate", "w.json", preexec_fn=capped).stdout
    (orch.folder / "w.json").write_text(all_to_all(200))
    outline = json.loads(orch("validate", "--json", "w.json").stdout)
    assert sum(len(one["depends_on"]) for one in outline["jobs"]) == 40_000
    assert list(outline) == ["name", "jobs", "warnings"]
    assert orch("graph", "w.json").stdout.count("-->") == 40_000
