"""Loads workflow text, and builds the pieces that tests put in it."""

import json
import sys
from pathlib import Path
from textwrap import dedent

import pytest
from msgspec import UNSET, structs

from orchestrator.operations.workflows.checking import outline_of
from orchestrator.spec.loading import load_workflow
from protocol.errors import InvalidInput


def load(text, source="w.yaml", folder=Path(), environ=None, **options):
    graph = load_workflow(dedent(text).lstrip("\n"), source, folder, environ or {}, **options)
    return structs.replace(graph, source=UNSET)  # So that graphs compare by what they mean.


def graph_of(jobs, **keys):
    return load(json.dumps({"name": "test", "jobs": jobs, **keys}), "w.json")


def commands(graph):
    return {job.name: job.command for job in graph.jobs}


def dependencies(graph):
    return {job.name: job.depends_on for job in outline_of(graph).jobs}


def problems(text, source="w.yaml", **options):
    with pytest.raises(InvalidInput) as caught:
        load(text, source, **options)
    return list(caught.value.problems)


def job(name, command="true", **keys):
    return {"name": name, "command": command, **keys}


def sweep(name, count, command="true", **keys):
    return job(name + "_{i}", command, parameters={"i": f"1:{count}"}, **keys)


def chain(names, command="true", **keys):
    """Each job waits for the one before."""
    names = list(names)
    return [job(n, command, depends_on=names[i - 1 : i], **keys) for i, n in enumerate(names)]


def handler(*rules):
    """The workflow keys that define the failure handler `h`."""
    return {"failure_handlers": [{"name": "h", "rules": list(rules)}]}


def resources(**by_name):
    return {"resource_requirements": [{"name": name, **asks} for name, asks in by_name.items()]}


def action(trigger, *commands, **keys):
    return {"trigger_type": trigger, "action_type": "run_commands", "commands": commands, **keys}


def complaining(text, until_attempt=99):
    """A command that fails with this on stderr, until that attempt."""
    return f'((ORCH_ATTEMPT_ID >= {until_attempt})) || {{ echo "{text}" >&2; exit 1; }}'


def holding(megabytes, then="time.sleep(60)"):
    return f"{sys.executable} -c 'import time; x = b\"x\" * ({megabytes} << 20); {then}'"
