"""Reads and checks the workflow files that the planner's rules name."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from config.settings import Route, Settings
from config.text import read_text
from orchestrator.operations.agents.routing import WorkflowChoice
from orchestrator.spec.graph import Graph
from orchestrator.spec.inputs import Declaration
from orchestrator.spec.loading import declared_inputs, load_workflow
from protocol.errors import InvalidInput, PlanningFailed, on_one_line, quoted, suggest
from protocol.views import Check

_SAMPLES = {"boolean": "true", "date": "today"}  # "1" is a value of every other type.


def load(choice: WorkflowChoice, folder: str) -> Graph:
    """Read the chosen workflow, to be run in `folder`. Raises PlanningFailed."""
    try:
        text = read_text(Path(choice.path))
        declared = {one.name for one in declared_inputs(text, choice.path, os.environ)}
        message = {"message": choice.message} if "message" in declared else {}
        return load_workflow(text, choice.path, Path(folder), os.environ, message | choice.inputs)
    except InvalidInput as error:
        raise cannot_run(error) from None


def cannot_run(error: InvalidInput) -> PlanningFailed:
    """Return the error for a valid request whose rule names a workflow that cannot run."""
    return PlanningFailed(f"The message matches a rule whose workflow cannot run:\n{error}")


def check(settings: Settings) -> Iterator[Check]:
    """Report each rule whose workflow would not run."""
    for rule in settings.planner.rules:
        if rule.workflow and (found := _fault(rule, rule.workflow)):
            status, message = found
            yield Check("planner", status, on_one_line(settings.scrubbed(message)))


def _fault(rule: Route, path: str) -> tuple[str, str] | None:
    try:
        text = read_text(Path(path))
        declared = {one.name: one for one in declared_inputs(text, path, os.environ)}
    except InvalidInput as error:
        return "error", str(error)
    groups = list(re.compile(rule.regex or "").groupindex)
    for name in (*groups, *rule.payload):
        if name not in declared:
            remedy = suggest(name, declared, "Declare it under `inputs`.")
            return "error", f"{path}: its rule gives the unknown input {quoted(name)}.{remedy}"
    for name, one in declared.items():
        if one.default is None and name not in (*groups, *rule.payload, "message"):
            remedy = "Add a named group to its regex, a key to its payload, or a default."
            return "error", f"{path}: its rule does not give the input {quoted(name)}. {remedy}"
    samples = {name: _sample(declared[name]) for name in {*groups, "message"} & declared.keys()}
    try:
        load_workflow(text, path, Path(), os.environ, samples | rule.payload)
    except InvalidInput as error:
        return "warning", str(error)  # It may work with a real message, or in another folder.
    return None


def _sample(declared: Declaration) -> Any:
    """Return a value that could stand for one from a message."""
    if declared.default is not None:
        return declared.default
    return declared.choices[0] if declared.choices else _SAMPLES.get(declared.type, "1")
