"""Reads a sweep's data: a `parameters_file`, with a row for each copy, or an `@file` list."""

import json
from collections.abc import Collection
from pathlib import Path

from config.text import decode_data, read_bytes
from orchestrator.spec import formats
from orchestrator.spec.problems import Problems
from orchestrator.spec.tables.sheet import Row, Sheet, sheet_of
from orchestrator.spec.tree import Node, Scalar, Table, members, plain
from protocol.errors import InvalidInput, quoted

__all__ = ["Row", "Sheet", "read_list", "read_rows", "read_table", "text_of"]

_ZIP = b"PK\x03\x04"
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


def read_table(
    path: Path, shown_as: str, wanted: Collection[str] = (), encoding: str | None = None
) -> Sheet:
    """Read CSV, a workbook, a JSON array or JSON Lines. Raises InvalidInput with the table's lines.

    `wanted` holds the folded names of the columns that will be used. They help to find the header,
    and only those columns are warned about.
    """
    from orchestrator.spec.tables import delimited, doubts  # Most workflows have no table.

    data, problems = read_bytes(path, shown_as), Problems(shown_as)
    is_guess = False
    if data.startswith(_OLD_WORKBOOK):
        raise InvalidInput(
            f"{shown_as}: an .xls workbook, or one with a password. Save it as .xlsx or as CSV."
        )
    if data.startswith(_ZIP):
        from orchestrator.spec.tables.workbooks import read_workbook

        sheet = read_workbook(data, wanted, problems)
    else:
        text, is_guess = decode_data(data, shown_as, encoding)
        formats.check_size(text, problems)
        if path.suffix.lower() in (".jsonl", ".ndjson"):
            lines = (f"{line}," if line.strip() else "" for line in text.split("\n"))
            sheet = _json_sheet("[" + "\n".join(lines) + "]", problems)
        elif path.suffix.lower() in (".json", ".json5"):
            sheet = _json_sheet(text, problems)
        else:
            sheet = sheet_of(delimited.lines_of(text, wanted, problems), wanted, problems)
    problems.raise_if_any()
    if not sheet.rows:
        problems.stop(1, "the table has no rows. Give it a row for each copy.")
    if is_guess:
        doubts.note_guessed_encoding(sheet)
    doubts.note_doubts(sheet, wanted)
    return sheet


def read_rows(path: Path, shown_as: str) -> tuple[list[Row], list[str]]:
    """Return a table's rows and any warnings."""
    sheet = read_table(path, shown_as)
    return sheet.rows, sheet.doubts


def read_list(path: Path, shown_as: str, name: str, encoding: str | None) -> Sheet:
    """Read a value from each line into the column `name`, as Torc does.

    Lines are trimmed, and those that are blank or start with # are passed over.
    """
    data, problems, sheet = read_bytes(path, shown_as), Problems(shown_as), Sheet(shown_as)
    if data.startswith((_ZIP, _OLD_WORKBOOK)):
        problems.stop(1, "a workbook, not a list of lines. Give it as parameters_file.")
    text, is_guess = decode_data(data, shown_as, encoding)
    formats.check_size(text, problems)
    for number, line in enumerate(text.split("\n"), start=1):
        if (value := line.strip()) and not value.startswith("#"):
            sheet.add(number, {name: value}, problems)
    if not sheet.rows:
        problems.stop(1, "the list has no values. Give it one on each line.")
    if is_guess:
        from orchestrator.spec.tables.doubts import note_guessed_encoding

        note_guessed_encoding(sheet)
    return sheet


def text_of(node: Node) -> str:
    """Return a scalar's text, or any other node as JSON."""
    return node.text if isinstance(node, Scalar) else json.dumps(plain(node), ensure_ascii=False)


def _json_sheet(text: str, problems: Problems) -> Sheet:
    from orchestrator.spec.formats import json5

    sheet, uneven = Sheet(problems.source), set()
    for item in members(json5.parse(text, problems)):
        if not isinstance(item, Table):
            problems.stop(item.line, 'each row must be an object, like {"model": "a", "lr": 0.1}.')
        for odd in sorted(item.entries.keys() ^ sheet.rows[0].keys()) if sheet.rows else ():
            if odd not in uneven:
                problems.error(item.line, f"{quoted(odd)} is not in every row. Add or remove it.")
            uneven.add(odd)
        sheet.add(item.line, {name: text_of(one) for name, one in item.entries.items()}, problems)
    return sheet
