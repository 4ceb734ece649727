"""Reads and decodes the text files that users write, whatever their Unicode encoding."""

import codecs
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
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InvalidInput(f"{name}: cannot read it: {error.strerror}. Check the path.") from None
    return decode_text(data, name)


def decode_text(data: bytes, name: str) -> str:
    """Decode Unicode in any of its forms, and make every line end in a line feed."""
    if len(data) > MAX_FILE_BYTES:
        raise InvalidInput(
            f"{name}: larger than the limit of {MAX_FILE_BYTES >> 20} MiB. Split it."
        )
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        # Code pages cannot be told apart, and a wrong guess would change a command or a path.
        line = data.count(b"\n", 0, error.start) + 1
        raise InvalidInput(
            f"{name}:{line}: byte 0x{data[error.start]:02x} is not {encoding.upper()}. "
            "The file may be in a legacy code page; save it as UTF-8."
        ) from None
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
