"""Warns about rows and cells that will become jobs, but may not be data."""

import re
from collections.abc import Collection, Iterator

from orchestrator.spec.tables.sheet import Row, Sheet
from orchestrator.spec.templates import folded
from protocol import lazy
from protocol.errors import quoted, some

_NUMBER = lazy.regex(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_TOTAL = lazy.regex(
    r"((grand|sub)[ -]?)?(totals?|totale|totaal|sum|summe|gesamt|average|mean|合计|合計|итого)"
    r"( ?[:(].*| of .*)?|.+ total",
    re.IGNORECASE,
)
_UNIT = lazy.regex(r"[(\[].{0,20}[)\]]|-+|units?", re.IGNORECASE)
# Each kind of odd cell: its pattern, what is said of the column, and the remedy.
_ODD_CELLS = [
    (lazy.regex(r"\s*"), "is empty", "Fill it in, or remove the row."),
    (
        lazy.regex(r"#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!|CALC!|##+)"),
        "holds a spreadsheet's error",
        "Fix the formula.",
    ),
    (
        lazy.regex(r"-?[\d.]+,\d+([eE][-+]?\d+)?|-?\d{1,3}([, '\xa0\u202f]\d{3})+([.,]\d+)?"),
        "may have decimal commas or thousands separators",
        "They are passed on as they are. If they are numbers, write them like 1234.5.",
    ),
    (
        lazy.regex(r"-?\d{1,3}(\.\d{3}){2}|\d(\.\d+)?E\+1[1-9]"),
        "may have been reformatted by a spreadsheet",
        "It is passed on as it is. Check it against the original.",
    ),
]
_ANY_ODD_CELL = lazy.regex("|".join(pattern.pattern for pattern, _, _ in _ODD_CELLS))


def note_guessed_encoding(sheet: Sheet) -> None:
    """Warn that the text was taken for Windows-1252, and show a cell that depends on it."""
    cells = ((n, cell) for n, row in enumerate(sheet.rows) for cell in row.values())
    odd = next(((sheet.place_of(n), cell) for n, cell in cells if not cell.isascii()), None)
    name = next((name for name in sheet.rows[0] if not name.isascii()), None)
    if example := odd or (name and (sheet.source, name)):
        sheet.doubts.append(
            f"{example[0]}: not UTF-8, so it is read as Windows-1252, which gives "
            f"{quoted(example[1])}. If that is wrong, or to settle it, set parameters_encoding."
        )


def note_doubts(sheet: Sheet, wanted: Collection[str]) -> None:
    """Add one warning for each kind of odd row, and for each kind of odd cell in a used column."""
    odd_rows: dict[str, list[int]] = {}
    for index, kind in _odd_rows(sheet):
        odd_rows.setdefault(kind, []).append(index)
    for kind, indexes in odd_rows.items():
        cells = ", ".join(filter(None, sheet.rows[indexes[0]].values()))
        _note(sheet, indexes, f"{quoted(cells)} looks like {kind}", "If it is not data, remove it.")
    named = {index for indexes in odd_rows.values() for index in indexes}
    for name in sheet.rows[0]:
        if name and (folded(name) in wanted or not wanted):
            cells_of = {n: row[name] for n, row in enumerate(sheet.rows) if n not in named}
            _note_cells(sheet, name, cells_of)


def _odd_rows(sheet: Sheet) -> Iterator[tuple[int, str]]:
    if len(sheet.rows) > 1 and _is_units(sheet.rows[0], sheet.rows[1:100]):
        yield 0, "a row of units"
    names = list(sheet.rows[0])
    for index, row in enumerate(sheet.rows):
        cells = list(row.values())
        label = next(filter(None, cells), "")
        is_last = index == len(sheet.rows) - 1
        if cells == names:
            yield index, "the header again"
        elif index and (_TOTAL.fullmatch(label) or (is_last and any(map(_TOTAL.fullmatch, cells)))):
            yield index, "a row of totals"
        elif label.startswith("# ") or (
            is_last and cells[2:] and not any(cells[1:]) and " " in label
        ):
            yield index, "a note"


def _is_units(first: Row, below: list[Row]) -> bool:
    """Return whether the row is in brackets, or has only words above the columns of numbers."""
    if any(first.values()) and all(map(_UNIT.fullmatch, filter(None, first.values()))):
        return True
    above_numbers = [
        cell
        for name, cell in first.items()
        if (cells := [row[name] for row in below if row[name]])
        and all(map(_NUMBER.fullmatch, cells))
    ]
    is_wordy = any(above_numbers) and not any(map(_NUMBER.fullmatch, above_numbers))
    return is_wordy and not any(re.match(r"[-+.]?\d[\d.,]", cell) for cell in above_numbers)


def _note_cells(sheet: Sheet, name: str, cells: dict[int, str]) -> None:
    words = {index: cell for index, cell in cells.items() if not _NUMBER.fullmatch(cell)}
    odd = {index: cell for index, cell in cells.items() if _ANY_ODD_CELL.fullmatch(cell)}
    found = [
        ([index for index, cell in odd.items() if pattern.fullmatch(cell)], fault, remedy)
        for pattern, fault, remedy in _ODD_CELLS
    ]
    strays = [index for index in words if index not in odd]
    if len(cells) - len(words) >= 2 * len(strays):
        found.append((strays, "has text among its numbers", "It is passed on as it is."))
    for indexes, fault, remedy in found:
        if indexes:
            example = f", as in {quoted(cell)}" if (cell := cells[indexes[0]].strip()) else ""
            _note(sheet, indexes, f"column {quoted(name)} {fault}{example}", remedy)


def _note(sheet: Sheet, indexes: list[int], fault: str, remedy: str) -> None:
    others = [str(sheet.lines[index]) for index in indexes[1:]]
    also = f" (also on line{'s' * (len(others) > 1)} {some(others)})" if others else ""
    sheet.doubts.append(f"{sheet.place_of(indexes[0])}: {fault}{also}. {remedy}")
