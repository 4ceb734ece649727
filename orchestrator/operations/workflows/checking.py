"""Reads and validates workflow files. This needs no home folder."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from config.text import decode_text, read_stdin, read_text
from orchestrator.spec.graph import Graph
from orchestrator.spec.late_values import unmarked
from orchestrator.spec.limits import MAX_LISTED_LINKS
from orchestrator.spec.loading import load_workflow
from protocol.errors import InvalidInput, quoted
from protocol.views import Outline, OutlinedJob


def read_workflow(
    path: str,
    inputs: Mapping[str, Any] | None = None,
    *,
    stored: Mapping[str, Any] | None = None,
    inherited: Mapping[str, Any] | None = None,
) -> Graph:
    """Read and validate a workflow file, as `load_workflow` does. The path `-` means stdin."""
    if path == "-":
        source, text = "stdin", read_stdin()
    else:
        source, text = path, read_text(Path(path), path)
    return load_workflow(
        text,
        source,
        Path(),
        os.environ,
        inputs,
        stored=stored,
        inherited=inherited,
        is_file=path != "-",
    )


def parse_workflow(
    data: bytes,
    source: str,
    folder: str,
    inputs: Mapping[str, Any] | None = None,
    *,
    stored: Mapping[str, Any] | None = None,
) -> Graph:
    """Parse and validate a workflow from bytes. `source` names it in error messages."""
    text = decode_text(data, source)
    return load_workflow(
        text, source, Path(folder), os.environ, inputs, stored=stored, is_file=False
    )


def outline_of(graph: Graph) -> Outline:
    """Return the graph's job names, commands and dependencies."""
    shared = {id(links.blockers): links.blockers for links in graph.links}
    names = {key: [graph.jobs[place].name for place in places] for key, places in shared.items()}
    jobs = [
        OutlinedJob(job.name, unmarked(job.what), names[id(links.blockers)])
        for job, links in zip(graph.jobs, graph.links, strict=True)
    ]
    return Outline(graph.workflow.name, jobs, graph.warnings)


def count_links(outline: Outline) -> int:
    """Return how many dependencies the outline has, if each is written out."""
    return sum(len(job.depends_on) for job in outline.jobs)


def listable(outline: Outline) -> Outline:
    """Return the outline. Raises InvalidInput if it has too many dependencies to write out.

    Jobs share their lists of dependencies, so a small outline can be vast as text.
    """
    if (links := count_links(outline)) > MAX_LISTED_LINKS:
        raise InvalidInput(
            f"The workflow {quoted(outline.name)} is valid, but its {links:,} dependencies are "
            f"past the limit of {MAX_LISTED_LINKS:,} that can be listed. Put one job between two "
            "stages and depend on that, or use `orch validate` without --json."
        )
    return outline
