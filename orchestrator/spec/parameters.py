"""Parses a sweep parameter's values. They stay text, so `007` and `3.10` arrive as written."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Context, Decimal, localcontext
from typing import Any

from orchestrator.spec.limits import MAX_COPIES
from protocol import lazy

_NUMBER = r"\s*([-+]?(?:\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(?:[eE][-+]?\d{1,2})?)\s*"
_RANGE = lazy.regex(rf"{_NUMBER}:{_NUMBER}(?::(?:{_NUMBER})?)?")
_ITEM = lazy.regex(r"""\s*+(?:'([^']*)'|"((?:[^"\\]|\\.)*)"|([^,'"\[\]][^,\[\]]*))\s*(?:,|\Z)""")
_EXACT = Context(prec=300)  # More digits than any sum or product of what _NUMBER admits.


@dataclass(frozen=True)
class Range(Sequence[str]):
    """A lazy, inclusive range of numbers, computed in decimal so that steps of 0.1 do not drift."""

    start: Decimal
    step: Decimal
    length: int
    is_whole: bool

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, place: Any) -> Any:
        number = _EXACT.fma(range(self.length)[place], self.step, self.start)
        if self.is_whole:
            return str(int(number))
        text = format(number.normalize(_EXACT), "f")
        return text if "." in text else f"{text}.0"


def parse_values(written: str) -> Sequence[str]:
    """Parse a range, a list or a single value. Raises ValueError that says how to fix it."""
    text = written.strip()
    if text[:1] + text[-1:] == "{}" and _RANGE.fullmatch(text[1:-1]):  # Torc takes {1:10} too.
        text = text[1:-1]
    if text.startswith("["):
        return _list(text)
    if match := _RANGE.fullmatch(text):
        return _range(match[1], match[2], match[3] or "1")
    if re.match(r"[-+.\d]*:|[-+]?\d+\.\.\d+$", text):
        raise ValueError('is not a range. Write "1:10" or "0:100:5", or a list for plain values.')
    return [written]


def _list(text: str) -> list[str]:
    body, position, values = text[1:-1].rstrip(), 0, []
    while match := _ITEM.match(body, position):
        single, double, bare = match.groups()
        values.append(bare.strip() if bare else single or re.sub(r'\\(["\\])', r"\1", double or ""))
        position = match.end()
    if position < len(body) or not text.endswith("]"):
        raise ValueError("""is not a list. Write it like "[1,5]" or "['a','b']".""")
    if not values:
        raise ValueError("has no values. Give at least one.")
    return values


def _range(*written: str) -> Range:
    start, stop, step = map(Decimal, written)
    with localcontext(_EXACT):
        if not step or (stop - start) * step < 0:
            raise ValueError("never reaches its end. Check the order and the step.")
        length = int((stop - start) // step) + 1
    if length > MAX_COPIES:
        raise ValueError(f"has {length:,} values; the limit is {MAX_COPIES:,}.")
    return Range(start, step, length, all(part.lstrip("+-").isdigit() for part in written))
