"""Reads a workflow: parse, fill in variables, expand sweeps, link, check."""

import os
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from msgspec import structs

from orchestrator.spec import formats, late_keys, lint
from orchestrator.spec.binding import Scope, as_table, bind
from orchestrator.spec.catalog import Catalog, Origin
from orchestrator.spec.filling import with_inputs
from orchestrator.spec.graph import Graph, Places, Source
from orchestrator.spec.inputs import Declaration, read_declarations, resolve
from orchestrator.spec.kinds import KEYS, OWNERS
from orchestrator.spec.linking import Linker
from orchestrator.spec.problems import Problems
from orchestrator.spec.schema import (
    Action,
    FailureHandler,
    FileSpec,
    JobSpec,
    Record,
    Resources,
    Scheduler,
    UserDataSpec,
    WorkflowSpec,
)
from orchestrator.spec.sweeps import SWEEP_KEYS, Sweeper
from orchestrator.spec.templates import Names
from orchestrator.spec.tree import Node, Scalar, Table, is_null, members
from orchestrator.spec.variables import SWEPT_SECTIONS, apply_variables
from protocol.errors import quoted
from protocol.status import WorkKind

SECTIONS: dict[str, tuple[str, type[Record]]] = {
    "jobs": ("job", JobSpec),
    "files": ("file", FileSpec),
    "user_data": ("user data", UserDataSpec),
    "resource_requirements": ("resource requirements", Resources),
    "failure_handlers": ("failure handler", FailureHandler),
    "slurm_schedulers": ("scheduler", Scheduler),
    "actions": ("action", Action),
}
_NAMED_BY_JOBS = {
    "resource_requirements": "resource_requirements",
    "failure_handler": "failure_handlers",
    "scheduler": "slurm_schedulers",
}
_NOT_SPAWNED = ("actions", "slurm_schedulers")
_FREE_TEXT = ("description", "metadata", "inputs")


def load_workflow(
    text: str,
    source: str,
    folder: Path,
    environ: Mapping[str, str],
    inputs: Mapping[str, Any] | None = None,
    *,
    stored: Mapping[str, Any] | None = None,
    inherited: Mapping[str, Any] | None = None,
    is_file: bool = True,
) -> Graph:
    """Parse and check a workflow, and return its graph. Raises InvalidInput with every problem.

    `source` names the workflow in messages, and its suffix chooses the format. Each of `inputs` is
    text from a command line, or a JSON value. `stored` has earlier values, beneath those; any that
    the file no longer declares is dropped. If `inherited` is given, the file is one that a job
    spawns, and these are the inputs of that job's workflow. `is_file` says that `source` is a path.
    """
    problems = Problems(source)
    scope = Scope(problems, "workflow")
    is_spawned = inherited is not None
    root, variables = apply_variables(_parsed(text, problems), environ, scope, inherited or ())
    if is_spawned:
        root = _as_spawned(root, scope)
    declared = read_declarations(root, scope)
    kept = {name: value for name, value in (stored or {}).items() if name in declared}
    values = resolve(declared, {**kept, **(inputs or {})}, inherited or {}, root, scope)
    if not values.keys() >= {*declared, *(inherited or ())}:
        problems.raise_if_any()  # Every use of an input that has no value would be an error too.
    names = Names((), inputs=values)
    root = _with_top_filled(root, names, variables, scope)

    elsewhere = (*SECTIONS, "inputs", "parameters", "parameters_file", "parameters_encoding")
    workflow = bind(WorkflowSpec, root, scope, also=(*elsewhere, "variables"))
    if (monitor := workflow.resource_monitor).jobs:
        monitor = structs.replace(monitor, jobs=None, **structs.asdict(monitor.jobs))
        workflow = structs.replace(workflow, resource_monitor=monitor)
    _check_not_both(root.entries.get("job_defaults"), scope, "retry", "retries")
    sweeper = Sweeper(root, variables, folder, scope, names, declared)
    found = {section: _read_section(root, section, sweeper, names, scope) for section in SECTIONS}
    jobs = found["jobs"]
    if not members(root.entries.get("jobs")) and not (is_spawned and "jobs" in root.entries):
        scope.error(root.line_of("jobs"), 'there are no jobs. List at least one under "jobs".')

    for job, origin in zip(jobs.records, jobs.origins, strict=True):
        if job.result or job.for_each or job.condition or job.max_rounds:
            late_keys.check_job(job, origin, values)
        for key, section in _NAMED_BY_JOBS.items():
            if (name := getattr(job, key)) is not None:
                found[section].find([name], key, origin)
    _check_handlers(found["failure_handlers"])
    linker = Linker(jobs, found["files"], found["user_data"], allows_outside=is_spawned)
    links = linker.link()
    _fill_scripts(linker, found["actions"], found["failure_handlers"])
    actions = [
        (action, _check_action(action, origin, jobs, found["slurm_schedulers"]))
        for action, origin in zip(found["actions"].records, found["actions"].origins, strict=True)
    ]
    problems.raise_if_any()
    written = (
        None if node.entries.keys().isdisjoint(SWEEP_KEYS) else node.text_of("name")
        for node, _ in jobs.origins
    )
    return Graph(
        workflow=workflow,
        jobs=jobs.records.as_sequence(),
        links=links,
        files=list(found["files"].records),
        user_data=list(found["user_data"].records),
        resources=list(found["resource_requirements"].records),
        handlers=list(found["failure_handlers"].records),
        schedulers=list(found["slurm_schedulers"].records),
        actions=actions,
        warnings=problems.warnings,
        sweeps=[
            None if job.name == name else name
            for job, name in zip(jobs.records, written, strict=True)
        ],
        inputs=values,
        source=Source(text, formats.format_of(text, source), _lasting(source) if is_file else None),
    )


def _lasting(path: str) -> str | None:
    """Return the full path of a file that can be read again later, which a pipe cannot."""
    if not os.path.isfile(path):
        return None
    full = os.path.abspath(path)
    is_own = full.startswith(("/dev/stdin", "/dev/fd/", "/proc/"))
    return full if full.isprintable() and not is_own else None


def declared_inputs(text: str, source: str, environ: Mapping[str, str]) -> list[Declaration]:
    """Return the inputs that a workflow declares, and check nothing else. Raises InvalidInput."""
    problems = Problems(source)
    scope = Scope(problems, "workflow")
    root, _ = apply_variables(_parsed(text, problems).only(["inputs", "variables"]), environ, scope)
    declared = read_declarations(root, scope)
    problems.raise_if_any()
    return list(declared.values())


def _parsed(text: str, problems: Problems) -> Table:
    parsed = formats.parse(text, problems)
    if not isinstance(parsed, Table):
        problems.stop(parsed.line, 'not a workflow. It needs the keys "name" and "jobs".')
    return parsed


def _as_spawned(root: Table, scope: Scope) -> Table:
    """Refuse the keys that only a whole workflow can have, and supply a name if there is none."""
    for key in _NOT_SPAWNED:
        if members(root.entries.get(key)):
            remedy = "Move them to the workflow's own file."
            scope.error(root.line_of(key), f'a job cannot spawn "{key}". {remedy}')
    entries = {"name": Scalar(root.line, "spawned"), **root.without(_NOT_SPAWNED).entries}
    return Table(root.line, entries, root.key_lines)


def _with_top_filled(root: Table, names: Names, variables: Collection[str], scope: Scope) -> Table:
    """Check the slots outside the jobs, and fill the inputs into all that no sweep expands."""
    lint.check_env(root, scope)
    lint.check_slots(root.without([*SWEPT_SECTIONS, "inputs"]), names, variables, scope)
    for key, node in root.entries.items():
        if key not in ("jobs", *_FREE_TEXT):
            late_keys.refuse_results(node, key, scope)
        if key not in ("jobs", "inputs"):
            late_keys.check_input_slots(node, names, scope)
    top = with_inputs(root.without([*SWEPT_SECTIONS, "inputs", "parameters"]), names, scope)
    return Table(root.line, root.entries | top.entries, root.key_lines)


def _read_section(
    root: Table, section: str, sweeper: Sweeper, inputs: Names, outer: Scope
) -> Catalog[Any]:
    noun, record = SECTIONS[section]
    catalog: Catalog[Any] = Catalog(noun, section)
    sweeper.is_whole = True
    written: list[tuple[Iterable[Record], Origin]] = []  # All are counted before any is expanded.
    for number, item in enumerate(members(root.entries.get(section)), start=1):
        if _is_keyed_by_name(item) and item is root.entries[section] and record is JobSpec:
            remedy = 'Begin each job with "- name: NAME", and put its keys under that.'
            outer.error(root.line_of(section), f"jobs is a list, not a mapping of names. {remedy}")
            continue
        if (node := as_table(item, f"each item of {section}", outer)) is None:
            continue
        name = node.text_of("name")
        scope = Scope(outer.problems, f"{noun} {quoted(name) if name else number}")
        if record is JobSpec:
            _check_kind(node, scope)
            _check_not_both(node, scope, "retry", "retries")
            lint.check_shell(node, scope)
            lint.check_env(node, scope)
            node = late_keys.prepared(node, inputs, scope)
        origin = Origin(node, scope)
        if section in SWEPT_SECTIONS:
            written.append((sweeper.expand(record, node, scope), origin))
        else:
            written.append(([bind(record, node, scope)], origin))
    for copies, origin in written:
        for copy in copies:
            catalog.add(copy, origin)
    catalog.is_whole = sweeper.is_whole
    catalog.merge_copies()
    return catalog


def _is_keyed_by_name(jobs: Node) -> bool:
    """Return whether the jobs are written as a mapping from their names, as other tools have it."""
    entries = jobs.entries if isinstance(jobs, Table) else {}
    return bool(entries) and all(isinstance(one, Table) for one in entries.values())


def _check_kind(job: Table, scope: Scope) -> None:
    """Check that the job's keys all belong to one kind of work."""
    given = _given_keys(job)
    kind = next((one for one in KEYS.values() if one.selector in given), KEYS[WorkKind.COMMAND])
    needed = kind.needs_one_of
    if given.isdisjoint(needed):
        scope.error(job.line, f'the key "{needed[0]}" is missing. Add it.')
    elif len(needed) > 1:
        _check_not_both(job, scope, *needed)
    for key in given & kind.refuses:
        scope.error(job.line_of(key), f'"{key}" does not go with "{kind.selector}". Keep one.')
    for key in given & OWNERS.keys():
        if OWNERS[key] not in given:
            scope.error(job.line_of(key), f'"{key}" needs "{OWNERS[key]}". Add that.')


def _check_not_both(node: Node | None, scope: Scope, first: str, second: str) -> None:
    if isinstance(node, Table) and {first, second} <= _given_keys(node):
        scope.error(node.line_of(second), f'"{second}" does not go with "{first}". Keep one.')


def _given_keys(node: Table) -> set[str]:
    return {key for key, value in node.entries.items() if not is_null(value)}


def _fill_scripts(
    linker: Linker, actions: Catalog[Action], handlers: Catalog[FailureHandler]
) -> None:
    """Replace the file references in actions and in recovery scripts."""
    for place, (action, origin) in enumerate(zip(actions.records, actions.origins, strict=True)):
        commands = (linker.script_with_paths(one, "commands", origin) for one in action.commands)
        actions.records[place] = structs.replace(action, commands=tuple(commands))
    for place, (handler, origin) in enumerate(zip(handlers.records, handlers.origins, strict=True)):
        rules = []
        for rule in handler.rules:
            script = rule.recovery_script
            script = script and linker.script_with_paths(script, "recovery_script", origin)
            rules.append(structs.replace(rule, recovery_script=script))
        handlers.records[place] = structs.replace(handler, rules=tuple(rules))


def _check_handlers(handlers: Catalog[FailureHandler]) -> None:
    for handler, (node, scope) in zip(handlers.records, handlers.origins, strict=True):
        if not all(rule.is_specific or rule.match_all_exit_codes for rule in handler.rules):
            scope.problems.warn(
                node.line_of("rules"),
                f"{scope.owner}: a rule matches nothing. "
                "Give it exit_codes, causes, stderr_matches or match_all_exit_codes.",
            )


def _check_action(
    action: Action, origin: Origin, jobs: Catalog[JobSpec], schedulers: Catalog[Scheduler]
) -> Places:
    """Check an action, and return the positions of the jobs that it watches."""
    node, scope = origin
    if action.action_type == "run_commands" and not action.commands:
        scope.error(node.line, 'run_commands has nothing to run. Add "commands".')
    if action.action_type == "schedule_nodes" and action.scheduler is None:
        scope.error(node.line, 'schedule_nodes names no scheduler. Add "scheduler".')
    if action.scheduler is not None and action.scheduler_type == "slurm":
        schedulers.find([action.scheduler], "scheduler", origin)
    if action.trigger_type.startswith("on_jobs") and not (action.jobs or action.job_name_regexes):
        scope.error(node.line, 'the trigger watches no jobs. Add "jobs" or "job_name_regexes".')
    watched = set(jobs.find(action.jobs, "jobs", origin))
    for pattern in action.job_name_regexes:
        watched.update(jobs.search(pattern, "job_name_regexes", origin))
    return tuple(sorted(watched))
