"""Splits CSV into cells, whichever of the usual separators it has."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice

from orchestrator.spec.problems import Problems
from orchestrator.spec.tables.sheet import TOP, Line, header_of, matches
from protocol import lazy

_DECLARED = lazy.regex(r'\s*("?sep=(.)"?)[^\w\n]*$', re.MULTILINE)  # Excel's way to name one.


def lines_of(text: str, wanted: Collection[str], problems: Problems) -> Iterator[Line]:
    """Yield the rows that are not empty. Raises InvalidInput if the quotes are broken."""
    separators = ",;\t|"
    if declared := _DECLARED.match(text):
        separators, text = declared[2], "\n" * declared[0].count("\n") + text[declared.end() :]
    # A comment above the table may have an unpaired quote.
    comments = re.match(r"(?:[ \t]*\n|#[^\n]*\n)*", text)
    if comments and re.search(r'[,;\t|] *"', comments[0]):
        kept = [one * (one.count('"') % 2 == 0) for one in comments[0].split("\n")]
        text = "\n".join(kept) + text[comments.end() :]
    source = list(io.StringIO(text))
    tops = {separator: _top(source, separator) for separator in separators}
    separator = max(tops, key=lambda one: _fit(tops[one], wanted))
    top = tops[separator]
    start = header_of(top, wanted).number if top else 1
    yield from (line for line in top if line.number < start)
    try:
        yield from _split(source, separator, start, is_strict=True)
    except _BrokenQuotes as error:
        problems.stop(error.args[0], f"not valid CSV: {error.args[1]}. Check the quotes.")


class _BrokenQuotes(Exception):
    """Holds the number of the line at which a row starts, and what is wrong with that row."""


def _top(source: list[str], separator: str) -> list[Line]:
    lines: list[Line] = []
    with suppress(_BrokenQuotes):
        lines.extend(islice(_split(source, separator, 1, is_strict=False), TOP))
    return lines


def _fit(top: list[Line], wanted: Collection[str]) -> tuple[int, bool, int]:
    """Rank a separator by the wanted columns that it finds, then by how even its rows are."""
    if not top:
        return 0, False, 0
    header = header_of(top, wanted)
    even = sum(len(line.cells) == len(header.cells) for line in top)
    if found := matches(header, wanted):
        return found, header.width > 1, even * (header.width > 1)
    return 0, header.width > 1, even * header.width * (header.width > 1)


def _split(source: list[str], separator: str, start: int, is_strict: bool) -> Iterator[Line]:
    reader = csv.reader(
        islice(source, start - 1, None),
        delimiter=separator,
        skipinitialspace=True,
        strict=is_strict,
    )
    number, follows_gap = start, False
    try:
        for written in reader:
            following = start + reader.line_num
            cells = [cell.strip() for cell in written]
            if any(cells):
                if cells != written:  # Spaces inside quotes are part of the value.
                    text = "".join(source[number - 1 : following - 1])
                    cells = [one if _quoted(one) in text else one.strip() for one in written]
                yield Line(number, cells, follows_gap)
            number, follows_gap = following, not any(cells)
    except csv.Error as error:
        raise _BrokenQuotes(number, error) from None


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"'
