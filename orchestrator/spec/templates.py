"""Fills `{name}`, `{name:03d}` and `${env:NAME}` into text, and leaves all other braces alone."""

import re
from collections.abc import Collection, Mapping
from decimal import Decimal, InvalidOperation

from protocol.errors import quoted

# A format must end in a type letter, so that jq's {name:1} or {name: .x} is not mistaken for one.
_SLOT = (
    r"(?<!\$)\{(?P<name>[^\W\d][\w-]*)(?::(?P<format>[<>^]?\+?\d{0,3}(?:\.\d{1,2})?[dfegxs]))?\}"
)
_ENV = r"\$\{env:(?P<env>\w+)(?::-(?P<default>[^{}]*))?\}"
_SLOTS = re.compile(_SLOT)
_SLOTS_AND_ENV = re.compile(f"{_ENV}|{_SLOT}")


def names_in(text: str) -> list[str]:
    """Return the name in each `{name}` slot of the text."""
    return [match["name"] for match in _SLOTS.finditer(text)]


def mentions(text: str, names: Collection[str]) -> bool:
    """Return whether the text has a slot for any of these names."""
    return any(name in names for name in names_in(text))


def filled_length(text: str, lengths: Mapping[str, int]) -> int:
    """Estimate the text's length once it is filled with values of these lengths."""
    slots = (slot for slot in _SLOTS.finditer(text) if slot["name"] in lengths)
    return len(text) + sum(
        lengths[slot["name"]] + sum(map(int, re.findall(r"\d+", slot["format"] or "")))
        for slot in slots
    )


def fill(text: str, values: Mapping[str, str], environ: Mapping[str, str] | None = None) -> str:
    """Fill the slots that `values` names. Raises ValueError that says how to fix a bad one."""

    def replace(match: re.Match[str]) -> str:
        if environ is not None and match["env"]:
            return _from_environment(match["env"], match["default"], environ)
        value = values.get(match["name"])
        if value is None:
            return match[0]
        return _formatted(value, match["format"], match[0]) if match["format"] else value

    if "{" not in text:
        return text
    return (_SLOTS if environ is None else _SLOTS_AND_ENV).sub(replace, text)


def _from_environment(name: str, default: str | None, environ: Mapping[str, str]) -> str:
    value = environ.get(name) if default is None else environ.get(name) or default
    if value is None:
        raise ValueError(
            f"the environment variable {name} is not set. "
            f"Set it, or give a default: ${{env:{name}:-value}}."
        )
    return value


def _formatted(value: str, form: str, slot: str) -> str:
    try:
        if form[-1] == "s":
            return format(value, form)
        if form[-1] in "feg":
            return format(float(value), form)
        number = Decimal(value)
        if number.adjusted() < 100 and number == number.to_integral_value():
            return format(int(number), form)
    except (ValueError, OverflowError, InvalidOperation):
        pass
    raise ValueError(f"{slot} cannot show the value {quoted(value)}. Change or drop the format.")
