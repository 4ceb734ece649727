"""Reads a `parameters_file`: CSV, a JSON array or JSON Lines, with one row for each copy."""

import csv
import io
import json
import re
from pathlib import Path

from config.text import read_text
from orchestrator.spec import formats
from orchestrator.spec.limits import MAX_COPIES
from orchestrator.spec.problems import Problems
from orchestrator.spec.tree import Node, Scalar, Table, members, plain
from protocol.errors import quoted

Row = dict[str, str]


def read_rows(path: Path, shown_as: str) -> tuple[list[Row], list[str]]:
    """Return the rows and any warnings. Raises InvalidInput with the table's own line numbers."""
    text = read_text(path, shown_as)
    problems = Problems(shown_as)
    formats.check_size(text, problems)
    if path.suffix.lower() in (".jsonl", ".ndjson"):
        lines = (f"{line}," if line.strip() else "" for line in text.split("\n"))
        rows = _json_rows("[" + "\n".join(lines) + "]", problems)
    elif path.suffix.lower() in (".json", ".json5"):
        rows = _json_rows(text, problems)
    else:
        rows = _csv_rows(text, problems)
    problems.raise_if_any()
    if not rows:
        problems.stop(1, "the table has no rows. Give it a row for each copy.")
    return rows, problems.warnings


def text_of(node: Node) -> str:
    """Return a scalar's text, or any other node as JSON."""
    return node.text if isinstance(node, Scalar) else json.dumps(plain(node), ensure_ascii=False)


def _json_rows(text: str, problems: Problems) -> list[Row]:
    from orchestrator.spec.formats import json5

    rows: list[Row] = []
    for item in members(json5.parse(text, problems)):
        if not isinstance(item, Table):
            problems.stop(item.line, 'each row must be an object, like {"model": "a", "lr": 0.1}.')
        if rows and (odd := sorted(item.entries.keys() ^ rows[0].keys())):
            problems.error(item.line, f"{quoted(odd[0])} is not in every row. Add or remove it.")
        rows.append({name: text_of(value) for name, value in item.entries.items()})
    return rows


def _csv_rows(text: str, problems: Problems) -> list[Row]:
    first = next((line for line in text.split("\n") if line.strip()), "")
    declared = first.strip('"').removeprefix("sep=")  # Excel's way to name the delimiter.
    is_declared = first.strip('"').startswith("sep=") and len(declared) == 1
    delimiter = declared if is_declared else max(",;\t|", key=first.count)
    source = io.StringIO(text.replace(first, "", 1) if is_declared else text)
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
    header: list[str] = []
    rows: list[Row] = []
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if not any(cells):
                continue
            if not header:
                header = _header(cells, reader.line_num, problems)
            elif len(cells) < len(header) or any(cells[len(header) :]):
                problems.error(
                    reader.line_num,
                    f"{len(cells)} cells under a header of {len(header)}. The first line must "
                    f"name the columns, and a value that holds {delimiter!r} needs quotes.",
                )
            elif len(rows) == MAX_COPIES:
                problems.stop(reader.line_num, f"past the limit of {MAX_COPIES:,} rows. Split it.")
            else:
                rows.append(dict(zip(header, cells, strict=False)))
                if delimiter == ";" and "," in "".join(cells):
                    _warn_of_decimal_commas(rows[-1], reader.line_num, problems)
    except csv.Error as error:
        problems.stop(reader.line_num, f"not valid CSV: {error}. Check the quotes.")
    return rows


def _warn_of_decimal_commas(row: Row, line: int, problems: Problems) -> None:
    """Warn about decimal commas: a spreadsheet that separates with ";" also writes 0.5 as 0,5."""
    for name, cell in row.items():
        if re.fullmatch(r"-?[\d.]+,\d+([eE][-+]?\d+)?", cell):
            problems.warn(
                line,
                f"column {quoted(name)} may have decimal commas, which are passed on as they are. "
                "If they are numbers, write them with a point.",
            )


def _header(cells: list[str], line: int, problems: Problems) -> list[str]:
    while not cells[-1]:
        cells.pop()
    seen = set()
    for name in filter(None, cells):
        if name in seen:
            problems.stop(line, f"two columns are named {quoted(name)}. Rename one.")
        seen.add(name)
    return cells
