"""The JSON Schema agrees with the loader, and other tools' keys get a pointer to ours."""

import json

import pytest
import yaml
from jsonschema import Draft202012Validator

from orchestrator.spec.descriptions import DESCRIPTIONS
from orchestrator.spec.json_schema import workflow_schema
from orchestrator.web.openapi import document
from orchestrator.web.server import ENDPOINTS
from tests.support.manual import PAGES, ROOT, blocks
from tests.support.specs import action, handler, job, load, problems, resources

VALIDATOR = Draft202012Validator(workflow_schema())
EXAMPLES = [
    *(text for page in PAGES for text in blocks(page, "yaml")),
    *(path.read_text() for path in sorted((ROOT / "docs/examples").rglob("*.yaml"))),
]


def workflow(*jobs, **keys):
    return json.loads(json.dumps({"name": "w", "jobs": jobs or [job("a")], **keys}))


def errors(written):
    return [error.message for error in VALIDATOR.iter_errors(written)]


def test_the_command_prints_a_valid_schema_that_describes_every_key(orch):
    schema = json.loads(orch("schema").stdout)
    Draft202012Validator.check_schema(schema)
    assert schema == workflow_schema() and not orch.home.exists()
    records = {**schema["$defs"], "WorkflowSpec": schema}
    for record in records.values():
        assert all(one["description"].endswith(".") for one in record["properties"].values())
    for record, described in DESCRIPTIONS.items():
        assert (
            described.keys()
            <= records.get(record.__name__, records["JobSpec"])["properties"].keys()
        )


def test_it_accepts_every_example_of_the_manual():
    pieces = [json.loads(json.dumps(yaml.safe_load(text), default=str)) for text in EXAMPLES]
    # The configuration of Prometheus is YAML too.
    pieces = [one for one in pieces if one.keys().isdisjoint({"groups", "scrape_configs"})]
    assert len(pieces) > 10
    assert [errors(workflow() | one) for one in pieces] == [[]] * len(pieces)


@pytest.mark.parametrize(
    "written",
    [
        workflow(job(2024, True, depends_on=None, stdio="combined", strict="yes")),
        workflow(job("a"), job("b", depends_on="a", timeout_secs="5m", retries="2")),
        workflow(job("a{n}", priority="{n}", pty="{p}", parameters={"n": "1:2", "p": [True]})),
        workflow({"name": "a", "agent": "git_agent", "action": "status", "command": None}),
        workflow({"name": "a", "profile": "p", "prompt_text": "Hi", "check": "true"}),
        workflow({"name": "a", "python": "m:f", "kwargs": {"n": [1]}, "x-note": 1}),
        workflow({"name": "a", "approval": "Go?", "if": "inputs.n > 1"}, inputs={"n": 3}),
        workflow(resource_monitor={"granularity": "TimeSeries"}, compute_node_min=1),
        workflow(slurm_schedulers=[{"num_nodes": 2}], **{"$schema": "orch.schema.json"}),
        {"name": "w", "jobs": job("a")},
    ],
)
def test_it_accepts_the_short_forms_that_orch_reads(written):
    assert load(json.dumps(written), "w.json").jobs and errors(written) == []


@pytest.mark.parametrize(
    "written",
    [
        {"jobs": [job("a")]},
        {"name": "w"},
        {"name": "w", "jobs": []},
        {"name": "w", "jobs": {"build": {"command": "make"}}},
        workflow({"name": "a"}),
        workflow({"command": "true"}),
        workflow({"name": "a", "agent": "git_agent"}),
        workflow({"name": "a", "profile": "p", "prompt": "x", "prompt_text": "y"}),
        workflow({"name": "a", "python": "no_function"}),
        workflow(job("a", ["ls", "-l"])),
        workflow(job("a", "")),
        workflow(job("a", depend_on=["b"])),
        workflow(job("a", condition="true")),
        workflow(job("a", approval="Go?")),
        workflow(job("a", payload={})),
        workflow(job("a", retries=-1)),
        workflow(job("a", retries="many")),
        workflow(job("a", retries=1, retry={})),
        workflow(job("a", retry=3)),
        workflow(job("a", retry={"attempts": 3})),
        workflow(job("a", timeout_secs="soon")),
        workflow(job("a", timeout_secs=0)),
        workflow(job("a", always="maybe")),
        workflow(job("a", result="yaml")),
        workflow(job("a", stdio="both")),
        workflow(job("a", env=["A=1"])),
        workflow(job("a", env={"NOT A NAME": "1"})),
        workflow(job("a", parameters=["n"])),
        workflow(inputs={"n": {"type": "int"}}),
        workflow(files=[{"name": "f"}]),
        workflow(actions=[action("on_start", "true")]),
        workflow(**resources(big={"memory": "lots"})),
        workflow(**handler({"exit_code": 1})),
    ],
)
def test_it_rejects_typical_slips_as_orch_does(written):
    assert problems(json.dumps(written), "w.json") and errors(written)


@pytest.mark.parametrize("kind", ["application/json", "application/yaml"])
def test_the_openapi_document_uses_it(kind):
    api = json.loads(json.dumps(document(ENDPOINTS)))
    body = api["paths"]["/api/v1/workflows"]["post"]["requestBody"]["content"][kind]["schema"]
    validator = Draft202012Validator(body | {"components": api["components"]})
    assert validator.is_valid(workflow(job("a", retry={"jitter": True})))
    assert not validator.is_valid(workflow(job("a", retry={"jiter": True})))


@pytest.mark.parametrize(
    ("written", "key", "ours"),
    [
        (workflow(job("a", needs=["b"])), "needs", '"depends_on"'),
        (workflow({"name": "a", "run": "make"}), "run", '"command"'),
        (workflow(job("a", cwd="src")), "cwd", '"workspace"'),
        (workflow(job("a", **{"working-directory": "src"})), "working-directory", '"workspace"'),
        (workflow(job("a", continueOn={})), "continueOn", '"allow_failure"'),
        (workflow({"name": "a", "steps": [{"run": "make"}]}), "steps", '"command"'),
        ({"name": "w", "steps": [job("a")]}, "steps", '"jobs"'),
        (workflow(schedule="0 2 * * *"), "schedule", "orch schedule add"),
        (workflow(**resources(big={"cores": 2})), "cores", '"num_cpus"'),
    ],
)
def test_another_tools_key_gets_a_pointer_to_ours(written, key, ours):
    found = problems(json.dumps(written), "w.json")
    assert any(f'unknown key "{key}". In orch' in one and ours in one for one in found), found


def test_jobs_that_are_keyed_by_name_get_one_error():
    (found,) = problems("name: ci\njobs:\n  build:\n    steps: [{run: make}]")
    assert found.startswith("w.yaml:2: workflow: jobs is a list, not a mapping of names.")
