"""Warns about text in a workflow file that is valid, but is probably a mistake."""

import re
from collections.abc import Collection, Mapping
from functools import lru_cache

from orchestrator.spec.binding import Scope
from orchestrator.spec.late_keys import LATE_KEYS, has_items
from orchestrator.spec.late_values import ITEMS
from orchestrator.spec.shell_syntax import REFERENCE
from orchestrator.spec.substitution import has_syntax
from orchestrator.spec.tables import Sheet
from orchestrator.spec.templates import SLOTS, Names, folded, readings
from orchestrator.spec.tree import Scalar, Table, scalars
from protocol import lazy
from protocol.errors import closest, quoted, some

_SETS_UP = lazy.regex(r"(source|\.|module|export|cd|set|ulimit|conda activate) .*[^;&]")
_NEAR_REFERENCE = lazy.regex(
    r"\$\{(?!(files|user_data)\.(in|out)put\.|results\.|inputs\.)\w+\.\w+\.[^}\s]{0,99}\}"
)
_FOR_A_SHELL = lazy.regex(
    r"(?:^|:)(?P<home>~)(?=[/:]|$)|\$\{(?!inputs\.|results\.)(?P<braced>\w+)"
    r"|\$(?P<name>[A-Z_][A-Z\d_]*\b|[a-z_]+(?=/))|\$\(.*\)"
)
_LIKE_A_NAME = lazy.regex(r"[^\W\d][\w -]*")
_AWK = {"print", "next", "exit", "getline"}


def check_shell(job: Table, scope: Scope) -> None:
    """Warn about a wrapper that would swallow the command, and about a misspelled reference."""
    script = job.text_of("invocation_script") or ""
    if "\n" not in script and _SETS_UP.fullmatch(script.strip()):
        scope.problems.warn(
            job.line_of("invocation_script"),
            f"{scope.owner}: the command becomes the arguments of this invocation_script, and "
            'may never run. To run the one after the other, end the script with "&&".',
        )
    if found := _NEAR_REFERENCE.search(job.text_of("command") or ""):
        scope.problems.warn(
            job.line_of("command"),
            f"{scope.owner}: {found[0]} is not a reference. Write it like ${{files.input.NAME}}.",
        )


def check_env(record: Table, scope: Scope) -> None:
    """Warn about values of `env` that are written as if a shell would expand them."""
    env = record.entries.get("env")
    for key, node in env.entries.items() if isinstance(env, Table) else ():
        if isinstance(node, Scalar) and (found := _FOR_A_SHELL.search(node.text)):
            name = "HOME" if found["home"] else found["braced"] or found["name"]
            remedy = "Export it in the command instead."
            if name and not re.match(r"ORCH_|TORC_|SLURM_|files$|user_data$", name):
                remedy = f"For the submitter's {name}, write ${{env:{name}}}."
            scope.problems.warn(
                node.line,
                f"{scope.owner}: env {key} is passed as it is written, and its "
                f"{found['home'] or '$'} is not expanded. {remedy}",
            )


def check_slots(
    record: Table,
    names: Names,
    others: Collection[str],
    scope: Scope,
    table: Sheet | None = None,
    shared: Collection[str] = (),
) -> None:
    """Warn about braces that nothing fills, if they seem meant to be filled.

    `others` are the workflow's variables and its `shared` parameters.
    """
    known = (*names.names, *others, *names.inputs)
    of_a_copy = ("item", "index") if has_items(record) else ()
    for key, node in record.entries.items() if known else record.only(["name"]).entries.items():
        for scalar in scalars(node):
            for inside in SLOTS.findall(scalar.text):
                if names.slot(inside):
                    continue
                name = (readings(inside) or readings(inside.strip()))[-1].name
                if not _LIKE_A_NAME.fullmatch(name) or name in _AWK or name in of_a_copy:
                    continue
                if name in shared and name not in names.names:
                    remedy = " Add it to use_parameters."
                elif close := _close_to(name, known):
                    remedy = f" Did you mean {{{close}}}?"
                elif table and inside == inside.strip() and (key == "name" or " " not in name):
                    remedy = f" The columns of {table.source} are {some(list(names.names), 10)}."
                elif key == "name":
                    remedy = ""
                else:
                    continue
                written = name if inside == inside.strip() else inside
                message = f"no parameter is named {quoted(written)}, so it is left as text."
                scope.problems.warn(scalar.line, f"{scope.owner}: {message}{remedy}")


def check_items(job: Table, names: Names, scope: Scope) -> None:
    """Warn about an `{item}` that nothing fills, because the job has no `for_each`."""
    texts = (one for key in LATE_KEYS if key in job.entries for one in scalars(job.entries[key]))
    for scalar in () if has_items(job) else texts:
        for found in ITEMS.in_shell.finditer(scalar.text) if "{item" in scalar.text else ():
            if found["path"] != "index" and not names.slot(found[0][1:-1]):
                message = f'{found[0]} is left as text. To fill it in, add "for_each".'
                scope.problems.warn(scalar.line, f"{scope.owner}: {message}")


@lru_cache(maxsize=256)
def _close_to(name: str, known: tuple[str, ...]) -> str | None:
    return closest(name, known, folded, least_likeness=0.75)


def check_data(
    record: Table, shell_keys: list[str], names: Names, sheets: Mapping[str, Sheet], scope: Scope
) -> None:
    """Warn, once for each column, about cells that look like shell text but are passed as data."""
    for key in shell_keys:
        text = record.text_of(key) or ""
        if SLOTS.fullmatch(text.strip()):
            continue
        for glued in re.finditer(r"(\$[A-Za-z_]\w*)\{([^{}]+)\}", text):
            if (slot := names.slot(glued[2])) and slot.name in sheets and not slot.form:
                scope.problems.warn(
                    record.line_of(key),
                    f"{scope.owner}: in {glued[0]}, the value becomes part of the variable's "
                    f"name. To keep them apart, write ${{{glued[1][1:]}}}{{{glued[2]}}}.",
                )
        outside = REFERENCE.sub("", SLOTS.sub(lambda slot: f"\0{slot[1]}\0", text))
        slots = (names.slot(inside) for inside in outside.split("\0")[1::2])
        for name in dict.fromkeys(one.name for one in slots if one and not one.form):
            if name in sheets and (first := sheets[name].first(name, has_syntax)):
                scope.problems.warn(
                    record.line_of(key),
                    f"{first[0]}: {quoted(name)} holds shell syntax, as in {quoted(first[1])}, "
                    f"which is passed as text. Write {{{name}:raw}} for the shell to act on it, "
                    f"or {{{name}:q}} for exactly one word and no warning.",
                )
