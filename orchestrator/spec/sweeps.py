"""Expands one written record into a copy for each combination of its parameters."""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from orchestrator.spec import binding
from orchestrator.spec.binding import R, Scope
from orchestrator.spec.limits import MAX_CHARACTERS, MAX_COPIES
from orchestrator.spec.parameters import Range, parse_values
from orchestrator.spec.schema import Record
from orchestrator.spec.tables import Row, read_rows, text_of
from orchestrator.spec.templates import fill, filled_length, mentions, names_in
from orchestrator.spec.tree import Items, Node, Scalar, Table, is_null, rewrite, scalars
from orchestrator.spec.values import Filled
from protocol.errors import InvalidInput, quoted, suggest


class _Choices(Record, frozen=True):
    parameter_mode: Literal["product", "zip"] = "product"
    use_parameters: tuple[str, ...] = ()
    parameters_file: Filled | None = None
    use_parameters_file: bool = False


SWEEP_KEYS = ("parameters", *_Choices.__struct_fields__)


@dataclass
class _Sweep:
    names: Mapping[str, int]  # With the usual length of their values.
    size: int
    rows: Iterable[Row]


class Sweeper:
    """Expands a workflow's sweeps, which share its parameters, its parameters file and limits."""

    def __init__(self, root: Table, variables: Collection[str], folder: Path, scope: Scope) -> None:
        self._variables = variables
        self._folder = folder
        self._shared = self._axes(root, scope)
        self._shared_table = root.text_of("parameters_file")
        self._copies: dict[type, int] = {}
        self._characters = 0
        self.is_whole = True  # False once a sweep fails: the names of its copies are then unknown.

    def expand(self, record: type[R], node: Table, scope: Scope) -> Iterator[R]:
        """Return a record's copies. They count against the limits now, but are built lazily."""
        sweep = self._sweep(node, scope) if node.only(SWEEP_KEYS).entries else _Sweep({}, 1, [{}])
        varying = node.only(
            [
                key
                for key, child in node.entries.items()
                if key in record.__struct_fields__ and _uses(child, sweep)
            ]
        )
        binding.require(record, node, scope)
        fixed = binding.read_fields(record, node.without(varying.entries), scope, SWEEP_KEYS)
        if sweep is None:
            self.is_whole = False
            return iter(())
        self._count(record, sweep, varying, scope)
        if unfilled := [n for n in names_in(node.text_of("name") or "") if n not in sweep.names]:
            message = f"{scope.owner}: no parameter is named {quoted(unfilled[0])}."
            scope.problems.warn(node.line, message + suggest(unfilled[0], sweep.names))
        return self._copy(record, fixed, varying, sweep.rows, scope)

    def _copy(
        self,
        record: type[R],
        fixed: dict[str, Any],
        varying: Table,
        rows: Iterable[Row],
        scope: Scope,
    ) -> Iterator[R]:
        for row in rows:
            if (filled := _fill_table(varying, row, scope)) is None:
                self.is_whole = False
                return
            yield binding.build(record, fixed | binding.read_fields(record, filled, scope))

    def _count(self, record: type, sweep: _Sweep, varying: Table, scope: Scope) -> None:
        total = self._copies[record] = self._copies.get(record, 0) + sweep.size
        self._characters += sweep.size * sum(
            filled_length(s.text, sweep.names) for s in scalars(varying)
        )
        if total > MAX_COPIES:
            count = f"{total:,}" if total < 10**30 else "over 10^30"
            excess = f"brings the count to {count}; the limit is {MAX_COPIES:,}"
        elif self._characters > MAX_CHARACTERS:
            excess = f"expands past the limit of {MAX_CHARACTERS:,} characters"
        else:
            return
        scope.problems.stop(varying.line, f"{scope.owner} {excess}. Split the workflow.")

    def _sweep(self, node: Table, scope: Scope) -> _Sweep | None:
        choices = binding.bind(_Choices, node.only(_Choices.__struct_fields__), scope)
        axes = self._axes(node, scope)
        for name in choices.use_parameters:
            if name not in self._shared:
                remedy = suggest(name, self._shared, "Add it to the workflow's parameters.")
                line = node.line_of("use_parameters", name)
                scope.error(line, f"unknown parameter {quoted(name)}.{remedy}")
            axes.setdefault(name, self._shared.get(name, []))

        if choices.parameters_file or choices.use_parameters_file:
            return self._table(choices, bool(axes), node, scope)
        if not all(axes.values()):
            return None
        sizes = [len(values) for values in axes.values()]
        lengths = {name: _usual_length(values) for name, values in axes.items()}
        if choices.parameter_mode == "product" or not axes:
            return _Sweep(lengths, math.prod(sizes), _rows(axes, itertools.product))
        if len(set(sizes)) > 1:
            counts = ", ".join(f"{name} has {len(values)}" for name, values in axes.items())
            scope.error(node.line_of("parameter_mode"), f"zip needs equal lengths, but {counts}.")
            return None
        return _Sweep(lengths, sizes[0], _rows(axes, zip))

    def _table(self, choices: _Choices, has_axes: bool, node: Table, scope: Scope) -> _Sweep | None:
        line = node.line_of("parameters_file" if choices.parameters_file else "use_parameters_file")
        path = choices.parameters_file or self._shared_table
        if has_axes:
            scope.error(line, "a parameters_file cannot be combined with parameters. Keep one.")
        elif path is None:
            scope.error(line, "the workflow has no parameters_file to use. Add one.")
        else:
            # As in Torc, the submitter's folder comes first; then the workflow file's own.
            places = [self._folder / path, self._folder / Path(scope.problems.source).parent / path]
            try:
                rows, doubts = read_rows(next((p for p in places if p.exists()), places[0]), path)
            except InvalidInput as error:
                for problem in error.problems:
                    scope.error(line, problem)
            else:
                self._check_names(rows[0], line, scope)
                for doubt in doubts:
                    scope.problems.warn(line, doubt)
                lengths = {name: _usual_length([row[name] for row in rows]) for name in rows[0]}
                return _Sweep(lengths, len(rows), rows)
        return None

    def _axes(self, node: Table, scope: Scope) -> dict[str, Sequence[str]]:
        """Return each parameter's values. A parameter with an error gets an empty list."""
        written = node.entries.get("parameters")
        table = None
        if written and not is_null(written):
            table = binding.as_table(written, "parameters", scope)
        if table is None:
            return {}
        self._check_names(table.entries, table.line, scope)
        return {name: _values(name, child, scope) for name, child in table.entries.items()}

    def _check_names(self, names: Iterable[str], line: int, scope: Scope) -> None:
        for name in names:
            if name in self._variables:
                scope.error(line, f"{quoted(name)} is a variable and a parameter. Rename one.")


def _rows(
    axes: Mapping[str, Sequence[str]], combine: Callable[..., Iterable[Any]]
) -> Iterator[Row]:
    for values in combine(*axes.values()):
        yield dict(zip(axes, values, strict=True))


def _usual_length(values: Sequence[str]) -> int:
    some = [values[0], values[-1]] if isinstance(values, Range) else values
    return math.ceil(sum(map(len, some)) / len(some))


def _values(name: str, node: Node, scope: Scope) -> Sequence[str]:
    if isinstance(node, Items) and node.items:
        return [text_of(item) for item in node.items]
    if not isinstance(node, Scalar) or is_null(node):
        scope.error(node.line, f'parameter {name} needs a range like "1:10", or a list of values.')
        return []
    try:
        return parse_values(node.text)
    except ValueError as error:
        scope.error(node.line, f"parameter {name}: {quoted(node.text)} {error}")
        return []


def _uses(node: Node, sweep: _Sweep | None) -> bool:
    if sweep is None:  # The parameters are unknown, so skip checking any text with a {slot}.
        return any(names_in(scalar.text) for scalar in scalars(node))
    return bool(sweep.names) and any(mentions(s.text, sweep.names) for s in scalars(node))


def _fill_table(table: Table, row: Row, scope: Scope) -> Table | None:
    entries = {}
    for key, child in table.entries.items():
        try:
            entries[key] = rewrite(child, lambda scalar: fill(scalar.text, row))
        except ValueError as error:
            scope.error(child.line, str(error))
            return None
    return Table(table.line, entries, table.key_lines)
