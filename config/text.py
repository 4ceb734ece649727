"""Reads and decodes the text files that users write, whatever their Unicode encoding."""

import codecs
import sys
from contextlib import suppress
from pathlib import Path

from protocol.errors import InvalidInput

MAX_FILE_BYTES = 32 << 20

_MARKS = (  # UTF-32 comes first, because its little-endian mark begins with UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PASTED = (
    (["```"], "Remove the ``` lines round it."),
    ("\xa0\u202f", "There is a no-break space here or just above. Type a plain one."),
    ("\u201c\u201d\u2018\u2019", "There are curly quotes here or just above. Type straight ones."),
)


def read_text(path: Path, shown_as: str | None = None) -> str:
    """Read and decode a file. Raises InvalidInput, which names it as `shown_as` if given."""
    name = shown_as or str(path)
    return decode_text(read_bytes(path, name), name)


def read_stdin() -> str:
    """Read and decode standard input. Raises InvalidInput, which calls it "stdin"."""
    return decode_text(sys.stdin.buffer.read(MAX_FILE_BYTES + 1), "stdin")


def read_bytes(path: Path, name: str) -> bytes:
    """Read a file of limited size. Raises InvalidInput, which calls it by this name."""
    try:
        with path.open("rb") as file:
            return _within_limit(file.read(MAX_FILE_BYTES + 1), name)
    except OSError as error:
        raise InvalidInput(f"{name}: cannot read it: {error.strerror}. Check the path.") from None
    except UnicodeEncodeError:
        raise InvalidInput(f"{name}: the locale cannot spell this path. Use a UTF-8 one.") from None


def _within_limit(data: bytes, name: str) -> bytes:
    if len(data) > MAX_FILE_BYTES:
        raise InvalidInput(
            f"{name}: larger than the limit of {MAX_FILE_BYTES >> 20} MiB. Split it."
        )
    return data


def decode_text(data: bytes, name: str) -> str:
    """Decode Unicode in any of its forms, and make every line end in a line feed."""
    encoding = _encoding(_within_limit(data, name))
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        # Code pages cannot be told apart, and a wrong guess would change a command or a path.
        line = data.count(b"\n", 0, error.start) + 1
        raise InvalidInput(
            f"{name}:{line}: byte 0x{data[error.start]:02x} is not {encoding.upper()}. "
            "The file may be in a legacy code page; save it as UTF-8."
        ) from None
    return _with_line_feeds(text)


def decode_data(data: bytes, name: str, encoding: str | None) -> tuple[str, bool]:
    """Decode a table or a list, and say whether its encoding was a guess.

    A byte-order mark comes first, then `encoding`. Without either, what is not Unicode is taken
    for Windows-1252, which Excel writes in western Europe and the Americas.
    """
    if data.startswith((codecs.BOM_UTF8, *(mark for mark, _ in _MARKS))):
        return decode_text(data, name), False
    if encoding is None:
        with suppress(InvalidInput):
            return decode_text(data, name), False
    try:
        return _with_line_feeds(data.decode(encoding or "cp1252")), encoding is None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InvalidInput(
            f"{name}:{line}: the text is not {encoding or 'UTF-8 or Windows-1252'}. "
            "Name its encoding with parameters_encoding, or save it as UTF-8."
        ) from None


def _with_line_feeds(text: str) -> str:
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def remedy_for_pasting(text: str, line: int) -> str | None:
    """Return a fix for a syntax error on this line, if pasted text is the likely cause."""
    near = "\n".join(text.split("\n", line)[max(0, line - 2) : line])
    return next((remedy for marks, remedy in _PASTED if any(m in near for m in marks)), None)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data[:1] == b"\0" else "utf-8"
