"""Writes to stdout and stderr, so that what a user or a job wrote stays text."""

import io
import os
import re
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, TextIO

from protocol.ansi import SEQUENCE

_CONTROL = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def prepare() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def is_unicode(argument: str) -> bool:
    return not re.search("[\ud800-\udfff]", argument)


def harmless(text: str) -> str:
    """Drop escape sequences, and show any other control character by its code."""
    text = SEQUENCE.sub("", text).replace("\r\n", "\n").replace("\r", "\n")
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def show(*lines: str) -> None:
    sys.stdout.write(harmless("".join(f"{line}\n" for line in lines)))


def complain(*lines: str) -> None:
    tell(sys.stderr, lines)


def tell(stream: TextIO, lines: Iterable[str]) -> None:
    """Write lines that the work does not depend on: it goes on if nobody reads them."""
    try:
        stream.write(harmless("".join(f"{line}\n" for line in lines)))
        stream.flush()
    except OSError:
        discard(stream)


def discard(stream: TextIO) -> None:
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def as_json(value: Any) -> str:
    import msgspec

    text = msgspec.json.encode(value).decode()
    if sys.stdout.isatty():
        text = msgspec.json.format(text)
    if sys.stdout.encoding.lower() == "utf-8":
        return _CONTROL.sub(_json_escape, text)
    return re.sub("[^\0-~]", _json_escape, text)


def _json_escape(match: re.Match[str]) -> str:
    units = match[0].encode("utf-16-be").hex(" ", 2).split()
    return "".join(f"\\u{unit}" for unit in units)


def show_json(value: Any) -> None:
    sys.stdout.write(as_json(value) + "\n")


def show_text(text: str) -> None:
    """Data, which reaches a pipe unchanged."""
    text += "" if text.endswith("\n") else "\n"
    sys.stdout.write(harmless(text) if sys.stdout.isatty() else text)


def show_value(value: Any, as_text: bool) -> None:
    if as_text and isinstance(value, str):
        show_text(value)
    else:
        show_json(value)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> list[str]:
    cells = [headings, *([_cell(value) for value in row] for row in rows)]
    widths = [min(60, max(map(len, column))) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def _cell(value: object) -> str:
    return "-" if value is None else " ".join(str(value).splitlines())
