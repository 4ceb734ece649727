"""Writes to stdout and stderr, without letting text from users or jobs control the terminal."""

import io
import os
import re
import sys
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from typing import Any, TextIO

from orchestrator.cli.output.tables import lay_out
from protocol import lazy
from protocol.ansi import SEQUENCE

_CONTROL = lazy.regex("[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def prepare() -> None:
    """Make stdout and stderr escape characters that they cannot encode, instead of raising."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def is_unicode(argument: str) -> bool:
    """Return whether a command-line argument was decoded without invalid bytes."""
    return argument.isascii() or not re.search("[\ud800-\udfff]", argument)


def harmless(text: str) -> str:
    """Drop escape sequences, and show any other control character by its code."""
    text = SEQUENCE.sub("", text).replace("\r\n", "\n").replace("\r", "\n")
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def show(*lines: str) -> None:
    """Write lines to stdout, with control characters made harmless."""
    sys.stdout.write(harmless("".join(f"{line}\n" for line in lines)))


def complain(*lines: str) -> None:
    """Write lines to stderr, ignoring write errors."""
    tell(sys.stderr, lines)


def tell(stream: TextIO, lines: Iterable[str]) -> None:
    """Write and flush lines, ignoring write errors so that work continues without a reader."""
    try:
        stream.write(harmless("".join(f"{line}\n" for line in lines)))
        stream.flush()
    except OSError:
        discard(stream)


def discard(stream: TextIO) -> None:
    """Redirect the stream to /dev/null, so that later writes cannot fail."""
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def as_json(value: Any) -> str:
    """Encode a value as JSON that is safe to print, indented if stdout is a terminal."""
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


def tell_json(value: Any) -> None:
    """Print a command's outcome as JSON, ignoring write errors so that its exit code stays true."""
    tell(sys.stdout, [as_json(value)])


def show_text(text: str) -> None:
    """Print text with a final newline. Control characters are filtered only on a terminal."""
    text += "" if text.endswith("\n") else "\n"
    sys.stdout.write(harmless(text) if sys.stdout.isatty() else text)


def show_value(value: Any, as_text: bool) -> None:
    """Print a value as JSON or, if it is a string and `as_text` is set, as plain text."""
    if as_text and isinstance(value, str):
        show_text(value)
    else:
        show_json(value)


def table(
    headings: Sequence[str],
    rows: Iterable[Sequence[object]],
    optional: Sequence[str] = (),
    whole: Collection[str] = (),
    margin: int = 0,
) -> list[str]:
    """Format rows as aligned columns that fit the terminal. None is shown as a dash.

    If they do not fit, empty columns go, and long text in the last column moves below its row.
    Then the `optional` columns go in their order, and then the widest are shortened, except for
    those in `whole`. `margin` is room that the caller needs for indenting the lines.
    """
    cells = [headings, *([_cell(value) for value in row] for row in rows)]
    return lay_out(cells, optional, whole, margin)


def _cell(value: object) -> str:
    text = "-" if value is None else str(value)
    return text if text.isprintable() else " ".join(harmless(text).split())
