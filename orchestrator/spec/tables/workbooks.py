"""Reads a table from an Excel workbook, with each cell as a clean CSV would have it."""

import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from datetime import date, datetime, time, timedelta
from itertools import islice
from typing import Any

import openpyxl

from orchestrator.spec.limits import MAX_UNPACKED_BYTES, MAX_VALUES
from orchestrator.spec.problems import Problems
from orchestrator.spec.tables.sheet import TOP, Line, Sheet, header_of, matches, sheet_of
from protocol.errors import InvalidInput, quoted

_LAST_ROW = 1 << 20  # Excel's own limit.


def read_workbook(data: bytes, wanted: Collection[str], problems: Problems) -> Sheet:
    """Read the first visible worksheet that has most of the wanted columns."""
    try:
        parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
        if sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES:
            limit = f"{MAX_UNPACKED_BYTES >> 20} MiB"
            problems.stop(1, f"unpacks to more than the limit of {limit}. Save the table as CSV.")
        with warnings.catch_warnings(action="ignore"):  # They are about styles and extensions.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return _best_sheet(book, wanted, problems)
    except InvalidInput:
        raise
    except Exception as error:  # openpyxl has no exception of its own for a damaged file.
        raise InvalidInput(
            f"{problems.source}: not a readable .xlsx workbook: {quoted(str(error))}. "
            "Save it again as .xlsx or as CSV."
        ) from None


def _best_sheet(book: Any, wanted: Collection[str], problems: Problems) -> Sheet:
    fits = {}
    for page in book.worksheets:
        if page.sheet_state == "visible" and (top := list(islice(_lines(page, problems), TOP))):
            fits[page.title] = matches(header_of(top, wanted), wanted)
    if not fits:
        return Sheet(problems.source)
    best, *rivals = (title for title, fit in fits.items() if fit == max(fits.values()))
    page = book[best]
    width = max(len(line.cells) for line in islice(_lines(page, problems), TOP))
    sheet = sheet_of(_lines(page, problems, width), wanted, problems)
    if rivals:
        sheet.doubts.append(
            f"{sheet.source}: the worksheet {quoted(best)} is read, and {quoted(rivals[0])} is "
            "not. To read another, move it to the front."
        )
    return sheet


def _lines(page: Any, problems: Problems, width: int = 0) -> Iterator[Line]:
    """Yield the rows that are not empty, with at least `width` cells each."""
    page.reset_dimensions()  # Some programs write a wrong size, which would cut rows off.
    room, follows_gap = MAX_VALUES, False
    for number, row in enumerate(page.iter_rows(), start=1):
        room -= max(len(row), width) if row else 0
        if room < 0 or number > _LAST_ROW:
            problems.stop(number, f"past the limit of {MAX_VALUES:,} cells. Split the table.")
        cells = [_text(cell) for cell in row]
        if any(cells):
            yield Line(number, cells + [""] * (width - len(cells)), follows_gap)
        follows_gap = not any(cells)


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        if value != int(value) or abs(value) >= 1e18:
            return f"{value:.15g}"  # Excel shows 15 digits, which hides the error of 0.1 + 0.2.
        zeros = re.fullmatch("0+", cell.number_format or "")  # As for postal codes.
        return f"{int(value):0{len(zeros[0]) if zeros else 1}d}"
    if isinstance(value, datetime):
        return value.date().isoformat() if value.time() == time() else value.isoformat(" ")
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(value).replace("_x000D_", "").strip()
