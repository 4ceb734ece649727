"""Turns the JSON that the Python library writes into a graph.

Unlike a workflow file, it is not a template. Its values are the user's data as they stand, with
the slots for results and items already marked, so only the options of its jobs are checked.
"""

from typing import Any

import msgspec
from msgspec import Raw, Struct

from orchestrator.spec import formats
from orchestrator.spec.binding import Scope, as_table, bind, read_fields
from orchestrator.spec.graph import Graph, Links, Places
from orchestrator.spec.late_values import unmarked
from orchestrator.spec.limits import MAX_COPIES
from orchestrator.spec.problems import Problems
from orchestrator.spec.schema import JobSpec, Resources, WorkflowSpec
from orchestrator.spec.tree import Scalar, Table
from orchestrator.spec.values import identifier
from protocol.errors import InvalidInput, quoted


class _Job(Struct, frozen=True, forbid_unknown_fields=True):
    name: str
    options: Raw
    sources: tuple[str, ...]
    after: tuple[str, ...]
    python: str | None = None
    args: Any = None
    kwargs: Any = None
    code_version: str | None = None
    for_each: Any = None
    command: str = ""
    result: Any = None
    agent: str | None = None
    action: str | None = None
    payload: Any = None
    profile: str | None = None
    prompt_text: str | None = None
    env: dict[str, str] | None = None


class Program(Struct, frozen=True):
    """Jobs in an order in which each comes after all that it depends on."""

    jobs: list[_Job]
    answer: str | None = None


_OWN_KEYS = _Job.__struct_fields__[4:]


def graph_of(program: Program, workflow: WorkflowSpec) -> Graph:
    """Check the program and return its graph. Raises InvalidInput."""
    if len(program.jobs) > MAX_COPIES:
        raise InvalidInput(f"The graph is past the limit of {MAX_COPIES:,} jobs. Split it.")
    options: dict[bytes, dict[str, Any]] = {}
    resources: list[Resources] = []
    places: dict[str, int] = {}
    shared: dict[Places, Places] = {}
    jobs, links = [], []
    for job in program.jobs:
        if (written := bytes(job.options)) not in options:
            options[written] = _options(job.name, written.decode(), resources)
        keys = {key: getattr(job, key) for key in _OWN_KEYS}
        if isinstance(job.for_each, str):
            keys["for_each"] = unmarked(job.for_each)
        jobs.append(_checked(JobSpec(job.name, **keys, **options[written])))
        if job.name in places or not places.keys() >= {*job.sources, *job.after}:
            raise InvalidInput(f"The job {quoted(job.name)} is out of order, or is there twice.")
        blockers = tuple(sorted({places[name] for name in (*job.sources, *job.after)}))
        links.append(Links(shared.setdefault(blockers, blockers), sources=job.sources))
        places[job.name] = len(places)
    return Graph(workflow, jobs, links, resources=resources, answer=program.answer)


def read_program(data: bytes) -> Program:
    try:
        return msgspec.json.decode(data, type=Program)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InvalidInput(f"The graph cannot be read: {error}. Check its values.") from None


def _options(name: str, text: str, resources: list[Resources]) -> dict[str, Any]:
    """Read options as the same keys of a workflow file are, and add any resources to the list."""
    problems = Problems("options.json")
    scope = Scope(problems, f"job {quoted(name)}")
    try:
        table = as_table(formats.parse(text, problems), "options", scope) or Table(1)
        fields = read_fields(JobSpec, table, scope, also=["resources"])
        if fields.keys() >= {"retry", "retries"}:
            scope.error(1, '"retries" does not go with "retry". Keep one.')
        node = table.entries.get("resources")
        if asked := node and as_table(node, "resources", scope):
            asked.entries["name"] = Scalar(1, f"resources_{len(resources) + 1}")
            resources.append(bind(Resources, asked, scope))
            fields["resource_requirements"] = resources[-1].name
        problems.raise_if_any()
    except InvalidInput as error:
        raise InvalidInput(*(one.partition(": ")[2] for one in error.problems)) from None
    return {key: value for key, value in fields.items() if key not in ("name", *_OWN_KEYS)}


def _checked(job: JobSpec) -> JobSpec:
    try:
        if not (job.python or job.agent or job.profile or job.command.strip()):
            raise ValueError("it has nothing to run")
        if job.max_rounds and not job.check:
            raise ValueError("max_rounds needs a check")
        if "\0" in "".join([job.command, *(job.env or {}).values()]):
            raise ValueError("its command or its env holds a NUL")
        if job.result not in (None, "text", "lines", "json"):
            raise ValueError('its result must be "text", "lines", "json" or None')
        for name in job.env or ():
            identifier(name)
    except ValueError as error:
        raise InvalidInput(f"job {quoted(job.name)}: {str(error).rstrip('.')}.") from None
    return job
