"""Turns what a program printed on a terminal into the text that a person would have seen."""

import re

from protocol import lazy

SEQUENCE = re.compile(
    r"""\x1b(?: \[[0-?]*[ -/]*[@-~]
              | [\]PX^_][^\x07\x1b\n]*(?:\x07|\x1b\\)
              | [ -/]*[0-~] )""",
    re.VERBOSE,
)
_REDRAWS = lazy.regex(r"\r|\x1b\[[01]?G")
_UNSEEN = lazy.regex("[\0-\x07\x0b-\x1f\x7f]")
_LONGEST_LINE = 1 << 16


def clean(text: str) -> str:
    """Remove escape sequences, and keep only the last version of each line that was redrawn."""
    return "\n".join(map(_line, text.split("\n")))


def _line(line: str) -> str:
    if line.isprintable():
        return line
    drawings = (_UNSEEN.sub("", SEQUENCE.sub("", one)) for one in reversed(_REDRAWS.split(line)))
    first, *rest = next(filter(None, drawings), "").split("\b")
    kept = list(first)
    for piece in rest:
        kept[-1:] = piece
    return "".join(kept)


class Cleaner:
    """Applies `clean` to a stream. A line is held back until it ends, since it may be redrawn."""

    def __init__(self) -> None:
        self._held = ""

    def feed(self, text: str, is_last: bool = False) -> str:
        """Add text, and return the cleaned lines that are now complete."""
        text = self._held + text
        cut = text.rfind("\n") + 1
        if is_last or len(text) - cut > _LONGEST_LINE:
            cut = len(text)
        self._held = text[cut:]
        return clean(text[:cut])
