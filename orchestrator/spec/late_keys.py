"""Checks, at load time, what a job leaves until it runs: results, `for_each` and `if`."""

import re
from collections.abc import Collection, Iterator
from operator import attrgetter

from orchestrator.spec.binding import Scope
from orchestrator.spec.catalog import Origin
from orchestrator.spec.conditions import read_condition
from orchestrator.spec.late_values import ITEMS, RESULTS, marked, result_paths, unmarked
from orchestrator.spec.schema import SHELL_KEYS, JobSpec
from orchestrator.spec.templates import SLOTS, Names, readings
from orchestrator.spec.tree import Items, Node, Scalar, Table, is_null, rewrite, scalars
from protocol.errors import quoted, suggest

_SHELL_KEYS = tuple(keys[-1] for keys in SHELL_KEYS if keys[0] == "jobs")
_TEXT_KEYS = ("env", "payload", "prompt", "prompt_text", "approval", "args", "kwargs")
LATE_KEYS = (*_SHELL_KEYS, *_TEXT_KEYS)
"""The keys of a job in which results and items are filled."""

_rarer_keys_of = attrgetter(*{*LATE_KEYS, "for_each", "condition"} - {"command", "env"})
_ONLY_THERE = "is filled in only in a job's command, env, payload, args, prompt, check or approval"
_FOR_EACH = "Give a list, a list input such as ${inputs.files}, or a result such as ${results.JOB}."


def has_items(job: Table) -> bool:
    """Return whether the job has a `for_each`."""
    return "for_each" in job.entries and not is_null(job.entries["for_each"])


def prepared(job: Table, names: Names, scope: Scope) -> Table:
    """Return a job with its slots marked and its `for_each` in one form, before data is filled."""
    has_copies = has_items(job)
    if job.text_of("max_parallel") and not has_copies:
        scope.error(job.line_of("max_parallel"), '"max_parallel" needs "for_each". Add that.')
    if not (has_copies or any("{" in one.text for one in scalars(job))):
        return job
    entries = dict(job.entries)
    for key, node in job.entries.items():
        if key.startswith("x-"):
            continue
        check_input_slots(node, names, scope)
        if key in _TEXT_KEYS:
            entries[key] = rewrite(node, lambda one: marked(one.text, has_copies))
        elif key == "for_each" and has_copies:
            entries[key] = _for_each(node, names, scope)
        elif key not in _SHELL_KEYS:
            if key != "if":
                refuse_results(node, key, scope)
            if has_copies:
                _refuse_items(node, key, scope)
    return Table(job.line, entries, job.key_lines)


def refuse_results(node: Node, key: str, scope: Scope) -> None:
    """Record an error for each reference to a result, under a key where none is filled in."""
    for one in scalars(node):
        if "${results." in one.text:
            shown = found[0] if (found := RESULTS.in_shell.search(one.text)) else "${results...}"
            scope.error(one.line, f"{key}: {shown} {_ONLY_THERE}. Move it there.")


def check_input_slots(node: Node, names: Names, scope: Scope) -> None:
    """Record an error for each `${inputs.NAME}` that names no input."""
    for one in scalars(node):
        for slot in SLOTS.finditer(one.text) if "{inputs." in one.text else ():
            inside = slot["inside"]
            is_meant = inside.startswith("inputs.") and (names.inputs or slot[0][0] == "$")
            if is_meant and not names.slot(inside):
                name = readings(inside.strip())[-1].name.removeprefix("inputs.")
                scope.error(one.line, f"{slot[0]}: {_unknown_input(name, names.inputs)}")


def check_job(job: JobSpec, origin: Origin, inputs: Collection[str]) -> None:
    """Check the keys that can be judged only once the job's parameters are filled in."""
    node, scope = origin
    if job.result and job.pty:
        scope.error(node.line_of("result"), '"result" does not go with "pty". Keep one.')
    if job.max_rounds and job.profile and not job.check:
        scope.error(node.line_of("max_rounds"), '"max_rounds" needs "check". Add that.')
    if isinstance(job.for_each, str):
        whole = RESULTS.in_shell.fullmatch(job.for_each)
        if not whole or whole["form"]:
            message = f"for_each: {quoted(job.for_each)} is not one result. {_FOR_EACH}"
            scope.error(node.line_of("for_each"), message, topic="for_each")
    if job.condition is None:
        return
    line = node.line_of("if")
    try:
        condition = read_condition(job.condition)
    except ValueError as error:
        scope.error(line, f"if {error}", topic="if")
        return
    for name in sorted(condition.reads["inputs"]):
        if name not in inputs:
            scope.error(line, f"if: {_unknown_input(name, inputs)}")
    if condition.reads_item and not has_items(node):
        scope.error(line, 'if reads item or index, which need "for_each". Add that.')


def may_read_jobs(job: JobSpec) -> bool:
    """Return False, quickly, for most jobs that read no result and no status."""
    text = job.command + "".join(job.env.values()) if job.env else job.command
    return "results." in text or any(_rarer_keys_of(job))


def result_references(job: JobSpec) -> Iterator[tuple[str, str]]:
    """Yield the key and the `JOB.key` of each reference to a result, except in `if`."""
    for key in LATE_KEYS:
        if not (value := getattr(job, key)):
            continue
        is_shell = key in _SHELL_KEYS
        if job.for_each is not None:  # An item may choose the key, as in ${results.sizes.{item}}.
            slots = ITEMS.in_shell if is_shell else ITEMS.in_text
            value = [slots.sub(_without_braces, text) for text in _strings(value)]
        yield from ((key, path) for path in result_paths(value, is_shell))
    if isinstance(job.for_each, str):
        yield from (("for_each", path) for path in result_paths(job.for_each, is_shell=True))


def jobs_in_condition(job: JobSpec) -> list[str]:
    """Return the names of the jobs that the `if` reads. `check_job` reports an invalid one."""
    try:
        reads = read_condition(job.condition).reads if job.condition else None
    except ValueError:
        return []
    return sorted(reads["results"] | reads["status"]) if reads else []


def _strings(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for child in value.values() if isinstance(value, dict) else value:
            yield from _strings(child)


def _without_braces(slot: re.Match[str]) -> str:
    return f"<{unmarked(slot[0])[1:-1]}>"


def _for_each(node: Node, names: Names, scope: Scope) -> Node:
    if isinstance(node, Items):
        refuse_results(node, "for_each", scope)
        return node
    text = node.text.strip() if isinstance(node, Scalar) else ""
    if isinstance(node, Table) and len(node.entries) == 1:  # YAML reads {files} as a mapping.
        [(name, value)] = node.entries.items()
        text = f"{{{name}}}" if is_null(value) else ""
    if text.startswith(("inputs.", "results.")):
        text = f"${{{text}}}"
    found = Scalar(node.line, text)
    if text.startswith("${results.") or isinstance(names.whole_input(text), list):
        return found
    if text.startswith("${inputs.") and not names.slots_in(text):
        check_input_slots(found, names, scope)
    else:
        shown = quoted(text) if text else "this"
        scope.error(node.line, f"for_each: {shown} is not a list. {_FOR_EACH}")
    return Items(node.line)


def _refuse_items(node: Node, key: str, scope: Scope) -> None:
    remedy = "Write it without braces or quotes." if key == "if" else "Remove it here."
    for one in scalars(node):
        if found := ITEMS.in_shell.search(one.text):
            scope.error(one.line, f"{key}: {found[0]} {_ONLY_THERE}. {remedy}")


def _unknown_input(name: str, inputs: Collection[str]) -> str:
    remedy = suggest(name, inputs, 'Declare it under "inputs".')
    return f"unknown input {quoted(name)}.{remedy}"
