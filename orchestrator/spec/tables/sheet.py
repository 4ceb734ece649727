"""Turns rows of cells into a table: finds the header, and sets aside the notes around the data."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import chain, islice
from typing import NamedTuple

from msgspec import Struct

from orchestrator.spec.limits import MAX_COPIES
from orchestrator.spec.problems import Problems
from orchestrator.spec.templates import folded
from protocol.errors import quoted

Row = dict[str, str]

TOP = 100
"""How many rows that are not empty are searched for the header."""


class Line(NamedTuple):
    """A row of cells that is not empty, with its number in the file."""

    number: int
    cells: list[str]
    follows_gap: bool = False

    @property
    def width(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def is_note(self) -> bool:
        return self.cells[0].startswith(("#", "```"))

    @property
    def shown(self) -> str:
        return quoted(", ".join(filter(None, self.cells)))


class Sheet(Struct):
    """A table's rows, with the line that each came from and any warnings about them."""

    source: str
    rows: list[Row] = []
    lines: list[int] = []
    doubts: list[str] = []

    def add(self, line: int, row: Row, problems: Problems) -> None:
        if len(self.rows) == MAX_COPIES:
            problems.stop(line, f"past the limit of {MAX_COPIES:,} rows. Split it.")
        self.rows.append(row)
        self.lines.append(line)

    def column(self, name: str) -> list[str]:
        return [row[name] for row in self.rows]

    def place_of(self, index: int) -> str:
        return f"{self.source}:{self.lines[index]}"

    def first(self, name: str, test: Callable[[str], object]) -> tuple[str, str] | None:
        """Return the place and the text of the column's first cell that passes the test."""
        found = (
            (self.place_of(n), row[name]) for n, row in enumerate(self.rows) if test(row[name])
        )
        return next(found, None)


def matches(line: Line, wanted: Collection[str]) -> int:
    """Count the wanted columns that this line names."""
    return len({key for cell in line.cells if len(cell) <= 200 and (key := folded(cell)) in wanted})


def header_of(top: Sequence[Line], wanted: Collection[str]) -> Line:
    """Return the line that names most wanted columns or, if none does, the first of full width."""
    best = max(top, key=lambda line: (matches(line, wanted), line.width))
    if matches(best, wanted):
        return best
    lines = [line for line in top if line.width > 1 or not line.is_note] or top
    usual = Counter(line.width for line in reversed(lines)).most_common(1)[0][0]
    return next(line for line in lines if line.width >= min(usual, max(2, usual - 1)))


def sheet_of(lines: Iterable[Line], wanted: Collection[str], problems: Problems) -> Sheet:
    """Read the rows under the header. Raises InvalidInput if they do not fit it."""
    sheet, rest = Sheet(problems.source), iter(lines)
    if not (top := list(islice(rest, TOP))):
        return sheet
    header = header_of(top, wanted)
    names = _names(header, wanted, problems)
    above = [line for line in top if line.number < header.number and not line.is_note]
    if odd := next((line for line in above if line.width >= min(2, header.width)), None):
        sheet.doubts.append(
            f"{sheet.source}:{odd.number}: {odd.shown} is passed over, with all else above line "
            f"{header.number}, which is taken for the header."
        )
    misfits: list[Line] = []
    aside: Line | None = None  # The first with a cell under the empty end of the header.
    for line in chain(top[top.index(header) + 1 :], rest):
        if len(line.cells) >= len(names) and not any(line.cells[len(header.cells) :]):
            aside = aside or (line if any(line.cells[len(names) :]) else None)
            if line.cells != ["```"]:
                sheet.add(line.number, dict(zip(names, line.cells, strict=False)), problems)
        elif not (line.width == 1 and line.is_note and line.cells[0].startswith("```")):
            misfits.append(line)
    if aside:
        sheet.doubts.append(
            f"{sheet.source}:{aside.number}: {aside.shown} has a cell in a column without a name, "
            "which is passed over."
        )
    if misfits:
        _check_misfits(misfits, header, len(names), sheet, problems)
    return sheet


def _names(header: Line, wanted: Collection[str], problems: Problems) -> list[str]:
    names = [" ".join(cell.split()) for cell in header.cells]
    while not names[-1]:
        names.pop()
    for name, count in Counter(filter(None, names)).items():
        if count > 1 and (folded(name) in wanted or not wanted):
            problems.stop(header.number, f"two columns are named {quoted(name)}. Rename one.")
    return names


def _check_misfits(
    misfits: list[Line], header: Line, width: int, sheet: Sheet, problems: Problems
) -> None:
    """Pass over comments, and notes that a gap sets apart at the end. Any other is an error."""
    below = [line for line in misfits if sheet.lines and line.number > sheet.lines[-1]]
    has_footnotes = below and below[0].follows_gap and all(line.width == 1 for line in below)
    rows = misfits[: -len(below)] if has_footnotes else misfits
    if wrong := [line for line in rows if not line.is_note]:
        more = f" {len(wrong) - 1:,} more rows do not fit either." if wrong[1:] else ""
        problems.stop(
            wrong[0].number,
            f"{len(wrong[0].cells)} cells under the header of {width} on line {header.number}. "
            f"Give each row a cell for each column, and quote any that holds a separator.{more}",
        )
    first = misfits[0]
    more = f", as are {len(misfits) - 1:,} more" if misfits[1:] else ""
    sheet.doubts.append(f"{sheet.source}:{first.number}: {first.shown} is taken for a note{more}.")
