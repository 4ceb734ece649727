"""Writes a workflow's `variables`, and `${env:NAME}`, into every string of its tree."""

from collections.abc import Collection, Iterator, Mapping

from orchestrator.spec.binding import Scope, reader_for
from orchestrator.spec.limits import MAX_CHARACTERS
from orchestrator.spec.schema import SHELL_KEYS
from orchestrator.spec.templates import Names, Target
from orchestrator.spec.tree import Items, Node, Scalar, Table, is_null, members
from orchestrator.spec.values import Identifier

SWEPT_SECTIONS = ("jobs", "files", "user_data")
_TABLE_KEYS = {"parameters_file", "use_parameters_file"}
_read_variables = reader_for(dict[Identifier, str])


def apply_variables(
    root: Table, environ: Mapping[str, str], scope: Scope, inherited: Collection[str] = ()
) -> tuple[Table, dict[str, str]]:
    """Return the filled tree and the variables. A variable may use those above it.

    Slots for inputs, which the file declares or has `inherited`, are left for a later pass.
    """
    written = root.entries.get("inputs")
    declared = written.entries if isinstance(written, Table) else {}
    inputs = Names((), inputs=dict.fromkeys([*inherited, *declared], ""))
    variables: dict[str, str] = {}
    lengths: dict[str, int] = {}
    room = MAX_CHARACTERS

    def filled(scalar: Scalar, names: Names, target: Target) -> Scalar:
        nonlocal room
        if "{" not in scalar.text:
            return scalar
        room -= names.filled_length(scalar.text, lengths)
        if room < 0:
            scope.problems.stop(
                scalar.line, f"variables expand past the limit of {MAX_CHARACTERS:,} characters."
            )
        try:
            _check_forms(scalar.text, names, target, variables, inputs)
            text = names.fill(scalar.text, variables, target, environ)
        except ValueError as error:
            scope.error(scalar.line, str(error))
            return scalar
        return scalar if text == scalar.text else Scalar(scalar.line, text)

    def rewritten(node: Node, keys: tuple[str, ...], names: Names) -> Node:
        if isinstance(node, Scalar):
            return filled(node, names, Target.SHELL if keys in SHELL_KEYS else Target.TEXT)
        if isinstance(node, Items):
            return Items(node.line, [rewritten(item, keys, names) for item in node.items])
        if not _TABLE_KEYS.isdisjoint(node.entries):
            names = exact  # Its columns are not known yet, and {n} may be one beside a variable N.
        entries = {key: rewritten(one, (*keys, key), names) for key, one in node.entries.items()}
        return Table(node.line, entries, node.key_lines)

    node = root.entries.get("variables")
    if node and not is_null(node):
        for name, text in (_read_variables(node, "variables", scope) or {}).items():
            line = node.line_of(name) if isinstance(node, Table) else node.line
            if name in declared:
                scope.error(line, f'"{name}" is an input and a variable. Rename one.')
            variables[name] = filled(Scalar(line, text), Names.only(variables), Target.SHELL).text
            lengths[name] = len(variables[name])

    exact = Names.only(variables)
    loose = Names(variables, others={*_parameter_names(root), *inputs.inputs} if variables else ())
    entries = {
        key: rewritten(child, (key,), loose)
        for key, child in root.entries.items()
        if key != "variables" and not key.startswith("x-")
    }
    return Table(root.line, entries, root.key_lines), variables


def _check_forms(
    text: str, names: Names, target: Target, variables: Mapping[str, str], inputs: Names
) -> None:
    """Raise ValueError if a variable would be quoted or formatted before its inputs are filled."""
    for name, form in names.slots_in(text) if inputs.inputs else ():
        is_pasted = form in ("", "raw") or (form == "q" and target is Target.TEXT)
        if not is_pasted and inputs.slots_in(variables[name]):
            raise ValueError(
                f"the variable {name} holds an input, so it takes no :{form}. "
                f'Write "{{{name}}}", in double quotes if it must be one word.'
            )


def _parameter_names(root: Table) -> Iterator[str]:
    records = (one for section in SWEPT_SECTIONS for one in members(root.entries.get(section)))
    for record in (root, *records):
        written = record.entries.get("parameters") if isinstance(record, Table) else None
        if isinstance(written, Table):
            yield from written.entries
