"""Writes a workflow's `variables`, and `${env:NAME}`, into every string of its tree."""

from collections.abc import Mapping

from orchestrator.spec.binding import Scope, reader_for
from orchestrator.spec.limits import MAX_CHARACTERS
from orchestrator.spec.templates import fill, filled_length
from orchestrator.spec.tree import Scalar, Table, is_null, rewrite
from orchestrator.spec.values import Identifier

_read_variables = reader_for(dict[Identifier, str])


def apply_variables(
    root: Table, environ: Mapping[str, str], scope: Scope
) -> tuple[Table, dict[str, str]]:
    """Return the filled tree and the variables. A variable may use those above it."""
    variables: dict[str, str] = {}
    lengths: dict[str, int] = {}
    room = MAX_CHARACTERS

    def filled(scalar: Scalar) -> str:
        nonlocal room
        if "{" not in scalar.text:
            return scalar.text
        room -= filled_length(scalar.text, lengths)
        if room < 0:
            scope.problems.stop(
                scalar.line, f"variables expand past the limit of {MAX_CHARACTERS:,} characters."
            )
        try:
            return fill(scalar.text, variables, environ)
        except ValueError as error:
            scope.error(scalar.line, str(error))
            return scalar.text

    node = root.entries.get("variables")
    if node and not is_null(node):
        for name, text in (_read_variables(node, "variables", scope) or {}).items():
            line = node.line_of(name) if isinstance(node, Table) else node.line
            variables[name] = filled(Scalar(line, text))
            lengths[name] = len(variables[name])

    entries = {
        key: rewrite(child, filled)
        for key, child in root.entries.items()
        if key != "variables" and not key.startswith("x-")
    }
    return Table(root.line, entries, root.key_lines), variables
