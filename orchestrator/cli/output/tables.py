"""Lays out tables so that they fit the terminal, or 80 columns where there is none."""

import shutil
import textwrap
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from itertools import accumulate

_GAP = "  "
_INDENT = "    "
_ROOMY = 26  # Optional columns go before any other is made narrower than this.
_NARROWEST = 9
_LONGEST_VALUE = 12  # A last column that is wider than this is taken for free text.
_MOST_TEXT_LINES = 6


def lay_out(
    cells: Sequence[Sequence[str]], optional: Sequence[str], whole: Collection[str], margin: int
) -> list[str]:
    """Return the lines of a table whose first row is its headings. See `terminal.table`."""
    room = max(40, shutil.get_terminal_size().columns) - margin
    columns = {column[0]: column for column in zip(*cells, strict=True)}
    widths = {heading: max(map(_width, column)) for heading, column in columns.items()}
    text = None
    if _total(widths) > room:
        for heading, column in columns.items():
            if len(column) > 1 and all(cell in ("", "-") for cell in column[1:]):
                del widths[heading]
        last = cells[0][-1]
        if last not in optional and widths.get(last, 0) > _LONGEST_VALUE:
            text, widths[last] = last, len(last)
        _narrow(widths, room, optional, whole)
    rows = zip(*(columns[heading] for heading in widths), strict=True)
    if text:
        return [line for row in rows for line in _with_text(row, list(widths.values()), room)]
    return [_line(row, list(widths.values())).rstrip() for row in rows]


def _narrow(
    widths: dict[str, int], room: int, optional: Sequence[str], whole: Collection[str]
) -> None:
    """Drop optional columns, and then narrow the widest, until the table fits."""
    for heading in optional:
        roomy = {one: size if one in whole else min(size, _ROOMY) for one, size in widths.items()}
        if _total(roomy) > room:
            widths.pop(heading, None)
    floors = {one: max(len(one), _NARROWEST) for one in widths if one not in whole}
    widths.update({one: min(widths[one], room) for one in floors})
    while _total(widths) > room and (
        too_wide := [one for one in floors if widths[one] > floors[one]]
    ):
        widths[max(too_wide, key=widths.__getitem__)] -= 1


def _with_text(row: Sequence[str], widths: list[int], room: int) -> Iterator[str]:
    """Yield a row whose last cell is free text, which goes below it if it does not fit beside."""
    start, text = _line(row[:-1], widths[:-1]) + _GAP, row[-1]
    if _width(start) + _width(text) <= room:
        yield (start + text).rstrip()
        return
    yield start.rstrip()
    most = room - len(_INDENT)
    size = most if _width(text) <= len(text) else most // 2
    lines = textwrap.wrap(
        text, size, max_lines=_MOST_TEXT_LINES, placeholder=" ...", break_on_hyphens=False
    )
    yield from (_INDENT + line for line in lines)


def _line(row: Sequence[str], widths: list[int]) -> str:
    return _GAP.join(map(_fitted, row, widths))


def _fitted(cell: str, width: int) -> str:
    """Pad the cell, or cut out its middle, since names that are alike differ at their ends."""
    if _width(cell) > width:
        start = _first(cell, (width - 2) // 2)
        cell = f"{start}...{_first(cell[::-1], width - 3 - _width(start))[::-1]}"
    return cell + " " * (width - _width(cell))


def _first(text: str, width: int) -> str:
    return text[: sum(end <= width for end in accumulate(map(_width, text[: 2 * width])))]


def _total(widths: dict[str, int]) -> int:
    return sum(widths.values()) + len(_GAP) * (len(widths) - 1)


def _width(text: str) -> int:
    """Return how many columns the text takes on a terminal."""
    if text.isascii():
        return len(text)
    return sum(
        0 if unicodedata.combining(one) else 1 + (unicodedata.east_asian_width(one) in "WF")
        for one in text
    )
