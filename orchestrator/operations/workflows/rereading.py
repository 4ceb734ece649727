"""Reads the edited file of a stored workflow, with the inputs that the workflow already has."""

from collections.abc import Callable, Mapping
from typing import Any

from orchestrator.spec.graph import Graph
from protocol.errors import InvalidInput, quoted, suggest


def reread(
    read: Callable[..., Graph], stored: Mapping[str, Any], given: Mapping[str, Any]
) -> Graph:
    """Call `read` with the given inputs over the stored ones, and return its graph.

    A stored input that the file no longer declares is dropped. A given one is an error.
    """
    graph = read({**stored, **given}, drops_unknown=True)
    for name in given:
        if name not in graph.inputs:
            remedy = suggest(name, graph.inputs, 'Declare it under "inputs", or leave it out.')
            raise InvalidInput(f"The workflow has no input {quoted(name)}.{remedy}")
    return graph
