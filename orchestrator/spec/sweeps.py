"""Expands one written record into a copy for each combination of its parameters."""

import itertools
import math
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from msgspec import Struct

from orchestrator.spec import binding, lint
from orchestrator.spec.binding import R, Scope
from orchestrator.spec.filling import TARGETS, filled, with_inputs
from orchestrator.spec.late_keys import has_items
from orchestrator.spec.limits import MAX_CHARACTERS, MAX_COPIES
from orchestrator.spec.parameters import Range, parse_values
from orchestrator.spec.schema import FileSpec, JobSpec, Record, UserDataSpec
from orchestrator.spec.tables import Row, Sheet, read_list, read_table, text_of
from orchestrator.spec.templates import SLOTS, Names, Target, folded, readings
from orchestrator.spec.tree import Items, Node, Scalar, Table, as_text, is_null, scalars
from orchestrator.spec.values import Encoding, Filled
from protocol.errors import InvalidInput, quoted, suggest


class _Reading(Record, frozen=True):
    parameters_encoding: Encoding | None = None


class SweepKeys(_Reading, frozen=True):
    """The keys beside `parameters` that say how a record is swept."""

    parameter_mode: Literal["product", "zip"] = "product"
    use_parameters: tuple[str, ...] = ()
    parameters_file: Filled | None = None
    use_parameters_file: bool = False


SWEEP_KEYS = ("parameters", *SweepKeys.__struct_fields__)


class _Sweep(Struct):
    names: Mapping[str, int]  # With the usual length of their values.
    size: int
    rows: Iterable[Row]
    sheets: Mapping[str, Sheet] = {}  # Where each name's data is from.
    table: Sheet | None = None
    words: Collection[str] = ()  # The names whose values come from inputs.


class _FromInputs(list[str]):
    """A parameter's values that were made from inputs, and so are data."""


_Axis = Sequence[str] | Sheet  # A parameter's values, from the workflow file or from an @file.
_SECTIONS: dict[type, str] = {JobSpec: "jobs", FileSpec: "files", UserDataSpec: "user_data"}


class Sweeper:
    """Expands a workflow's sweeps, which share its parameters, its parameters file and limits."""

    def __init__(
        self,
        root: Table,
        variables: Collection[str],
        folder: Path,
        scope: Scope,
        inputs: Names | None = None,
        declared: Collection[str] = (),
    ) -> None:
        """`declared` names the file's own inputs. A parameter may hide any other of `inputs`."""
        self._taken = dict.fromkeys(variables, "a variable") | dict.fromkeys(declared, "an input")
        self._inputs = inputs or Names(())
        self._folder = folder
        reading = binding.bind(_Reading, root.only(_Reading.__struct_fields__), scope)
        self._encoding = reading.parameters_encoding
        self._shared = self._axes(root, self._encoding, scope)
        self._shared_table = root.text_of("parameters_file")
        self._copies: dict[type, int] = {}
        self._characters = 0
        self.is_whole = True  # False once a sweep fails: the names of its copies are then unknown.

    def expand(self, record: type[R], node: Table, scope: Scope) -> Iterator[R]:
        """Return a record's copies. They count against the limits now, but are built lazily."""
        sweep = self._sweep(node, scope) if node.only(SWEEP_KEYS).entries else _Sweep({}, 1, [{}])
        names = self._inputs
        if sweep and sweep.names:
            names = Names(sweep.names, sweep.sheets, inputs=names.inputs, words=sweep.words)
        own = node.only([*record.__struct_fields__, *record.ALIASES])
        varying = own.only([key for key, one in own.entries.items() if _uses(one, sweep, names)])
        binding.require(record, node, scope)
        fixed = binding.read_fields(record, node.without(varying.entries), scope, SWEEP_KEYS)
        if sweep is None:
            self.is_whole = False
            return iter(())
        self._count(record, sweep, names, varying, scope)
        others = [*self._taken, *self._shared]
        if record is JobSpec:
            lint.check_items(own, names, scope)
            self._check_item_names(own, names, scope)
        lint.check_slots(own, names, others, scope, sweep.table, self._shared)
        if sweep.sheets:
            section = _SECTIONS[record]
            shell = [key for key in varying.entries if TARGETS.get((section, key)) is Target.SHELL]
            lint.check_data(varying, shell, names, sweep.sheets, scope)
        return self._copy(record, fixed, varying, sweep, names, scope)

    def _copy(
        self,
        record: type[R],
        fixed: dict[str, Any],
        varying: Table,
        sweep: _Sweep,
        names: Names,
        outer: Scope,
    ) -> Iterator[R]:
        scope, table = outer, sweep.table
        for number, row in enumerate(sweep.rows):
            if table:
                scope = Scope(outer.problems, f"{outer.owner}, for {table.place_of(number)}")
            if (copy := _fill_table(record, varying, names, row, scope)) is None:
                self.is_whole = False
                return
            yield binding.build(record, fixed | binding.read_fields(record, copy, scope))

    def _count(
        self, record: type, sweep: _Sweep, names: Names, varying: Table, scope: Scope
    ) -> None:
        total = self._copies[record] = self._copies.get(record, 0) + sweep.size
        self._characters += sweep.size * sum(
            names.filled_length(s.text, sweep.names) for s in scalars(varying)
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
        keys = with_inputs(node.only(SweepKeys.__struct_fields__), self._inputs, scope)
        choices = binding.bind(SweepKeys, keys, scope)
        encoding = choices.parameters_encoding or self._encoding
        written = self._axes(node, encoding, scope)
        for name in choices.use_parameters:
            if name not in self._shared:
                remedy = suggest(name, self._shared, "Add it to the workflow's parameters.")
                line = node.line_of("use_parameters", name)
                scope.error(line, f"unknown parameter {quoted(name)}.{remedy}")
            written.setdefault(name, self._shared.get(name, []))

        if choices.parameters_file or choices.use_parameters_file:
            return self._table(choices, bool(written), node, scope)
        sheets = {name: one for name, one in written.items() if isinstance(one, Sheet)}
        axes = {
            name: one.column(name) if isinstance(one, Sheet) else one
            for name, one in written.items()
        }
        if not all(axes.values()):
            return None
        sizes = [len(values) for values in axes.values()]
        lengths = {name: _usual_length(values) for name, values in axes.items()}
        words = [name for name, values in axes.items() if isinstance(values, _FromInputs)]
        if choices.parameter_mode == "product" or not axes:
            rows = _rows(axes, itertools.product)
            return _Sweep(lengths, math.prod(sizes), rows, sheets, words=words)
        if len(set(sizes)) > 1:
            counts = ", ".join(f"{name} has {len(values)}" for name, values in axes.items())
            scope.error(node.line_of("parameter_mode"), f"zip needs equal lengths, but {counts}.")
            return None
        return _Sweep(lengths, sizes[0], _rows(axes, zip), sheets, words=words)

    def _table(
        self, choices: SweepKeys, has_axes: bool, node: Table, scope: Scope
    ) -> _Sweep | None:
        line = node.line_of("parameters_file" if choices.parameters_file else "use_parameters_file")
        path = choices.parameters_file or self._shared_table
        if has_axes:
            scope.error(line, "a parameters_file cannot be combined with parameters. Keep one.")
        elif path is None:
            scope.error(line, "the workflow has no parameters_file to use. Add one.")
        else:
            encoding = choices.parameters_encoding or self._encoding
            try:
                wanted = _wanted(node, self._inputs)
                sheet = read_table(self._find(path, scope), path, wanted, encoding)
            except InvalidInput as error:
                for problem in error.problems:
                    scope.error(line, problem)
            else:
                columns = sheet.rows[0]
                self._check_names(columns, line, scope)
                for doubt in sheet.doubts:
                    scope.problems.warn(line, doubt)
                lengths = {name: _usual_length(sheet.column(name)) for name in columns}
                sheets = dict.fromkeys(columns, sheet)
                return _Sweep(lengths, len(sheet.rows), sheet.rows, sheets, sheet)
        return None

    def _find(self, path: str, scope: Scope) -> Path:
        """Look for a file in the submitter's folder, as Torc does, then beside the workflow."""
        path = os.path.expanduser(path)
        places = [self._folder / path, self._folder / Path(scope.problems.source).parent / path]
        return next((place for place in places if os.path.exists(place)), places[0])

    def _axes(self, node: Table, encoding: str | None, scope: Scope) -> dict[str, _Axis]:
        """Return each parameter's values. A parameter with an error gets an empty list."""
        written = node.entries.get("parameters")
        table = None
        if written and not is_null(written):
            table = binding.as_table(written, "parameters", scope)
        if table is None:
            return {}
        self._check_names(table.entries, table.line, scope)
        return {name: self._axis(name, one, encoding, scope) for name, one in table.entries.items()}

    def _axis(self, name: str, node: Node, encoding: str | None, scope: Scope) -> _Axis:
        try:
            if not (isinstance(node, Scalar) and node.text.lstrip().startswith("@")):
                return self._listed(name, node, scope)
            path = self._inputs.fill(node.text.strip()[1:].strip(), {})
        except ValueError as error:
            scope.error(node.line, f"parameter {name}: {error}")
            return []
        try:
            sheet = read_list(self._find(path, scope), path or "@", name, encoding)
        except InvalidInput as error:
            remedy = "For a value that starts with @, write a list."
            scope.error(node.line, f"parameter {name}: {error.problems[0]} {remedy}")
            return []
        for doubt in sheet.doubts:
            scope.problems.warn(node.line, doubt)
        return sheet

    def _listed(self, name: str, node: Node, scope: Scope) -> Sequence[str]:
        """Return the values that the workflow file gives. Raises ValueError for a bad slot."""
        inputs = self._inputs
        if not (inputs.inputs and any(inputs.slots_in(one.text) for one in scalars(node))):
            return _values(name, node, scope)
        if not isinstance(node, Scalar) or node.text.lstrip().startswith("["):
            return _FromInputs(inputs.fill(one, {}) for one in _values(name, node, scope))
        if not isinstance(items := inputs.whole_input(node.text), list):
            values = _values(name, filled(node, (), inputs, {}), scope)
            return values if isinstance(values, Range) else _FromInputs(values)
        if not items:
            raise ValueError(f"{node.text} is an empty list. Give it a value, or use for_each.")
        return _FromInputs(map(as_text, items))

    def _check_item_names(self, job: Table, names: Names, scope: Scope) -> None:
        for name in ("item", "index") if has_items(job) else ():
            if name in self._taken or names.slot(name):
                other = self._taken.get(name, "a parameter or an input")
                message = f'for_each fills in {{{name}}}, but "{name}" is {other} too. Rename that.'
                scope.error(job.line_of("for_each"), message)

    def _check_names(self, names: Iterable[str], line: int, scope: Scope) -> None:
        for name in names:
            if other := self._taken.get(name):
                scope.error(line, f"{quoted(name)} is {other} and a parameter. Rename one.")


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


def _wanted(record: Table, inputs: Names) -> set[str]:
    """Return the folded names that the record's slots may ask of a table."""
    insides = (inside for scalar in scalars(record) for inside in SLOTS.findall(scalar.text))
    slots = (slot for inside in insides if not inputs.slot(inside) for slot in readings(inside))
    return {folded(slot.name) for slot in slots} - {""}


def _uses(node: Node, sweep: _Sweep | None, names: Names) -> bool:
    if sweep is None:  # The parameters are unknown, so skip checking any text with a {slot}.
        return any(SLOTS.search(scalar.text) for scalar in scalars(node))
    has_names = bool(sweep.names or names.inputs)
    return has_names and any(names.slots_in(scalar.text) for scalar in scalars(node))


def _fill_table(record: type, table: Table, names: Names, row: Row, scope: Scope) -> Table | None:
    section, entries = _SECTIONS[record], {}
    for key, child in table.entries.items():
        try:
            entries[key] = filled(child, (section, key), names, row)
        except ValueError as error:
            scope.error(child.line, str(error))
            return None
    return Table(table.line, entries, table.key_lines)
