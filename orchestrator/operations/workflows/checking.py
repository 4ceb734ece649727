"""Reads and validates workflow files. This needs no home folder."""

import os
import sys
from pathlib import Path

from config.text import MAX_FILE_BYTES, decode_text, read_text
from orchestrator.spec.graph import Graph
from orchestrator.spec.loading import load_workflow
from protocol.views import Outline, OutlinedJob


def read_workflow(path: str) -> Graph:
    """Read and validate a workflow file. The path `-` means stdin."""
    if path == "-":
        return parse_workflow(sys.stdin.buffer.read(MAX_FILE_BYTES + 1), "stdin", ".")
    return load_workflow(read_text(Path(path), path), path, Path(), os.environ)


def parse_workflow(data: bytes, source: str, folder: str) -> Graph:
    """Parse and validate a workflow from bytes. `source` names it in error messages."""
    return load_workflow(decode_text(data, source), source, Path(folder), os.environ)


def outline_of(graph: Graph) -> Outline:
    """Return the graph's job names, commands and dependencies."""
    shared = {id(links.blockers): links.blockers for links in graph.links}
    names = {key: [graph.jobs[place].name for place in places] for key, places in shared.items()}
    jobs = [
        OutlinedJob(job.name, job.what, names[id(links.blockers)])
        for job, links in zip(graph.jobs, graph.links, strict=True)
    ]
    return Outline(graph.workflow.name, jobs, graph.warnings)
