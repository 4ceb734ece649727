"""Fills `{name}`, `{name:03d}` and `${env:NAME}` into text, and leaves all other braces alone."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from decimal import Decimal, InvalidOperation
from enum import Enum, auto
from functools import lru_cache
from typing import Any, NamedTuple

from config.paths import LITERAL_DOLLAR
from orchestrator.spec.substitution import Mode, Value, substitute
from orchestrator.spec.tree import as_text
from protocol import lazy
from protocol.errors import quoted

_SLOT = r"(?:\$(?=\{inputs\.)|(?<!\$))\{(?P<inside>[^{}\n]{1,200})\}"
_ENV = r"\$\{env:(?P<env>\w+)(?::-(?P<default>[^{}]*))?\}"
SLOTS = lazy.regex(_SLOT)
_SLOTS_AND_ENV = lazy.regex(f"{_ENV}|{_SLOT}")
_IDENTIFIER = lazy.regex(r"[^\W\d][\w-]*")
_SPACING = lazy.regex(r"^#|(?<=[^\W_])[\s_-]+(?=[^\W_])|[\s\u200b\ufeff]")  # Not awk's {n--}.
_MODES = {"q": Mode.WORD, "raw": Mode.RAW}
_FORMAT = lazy.regex(
    r"(?P<align>[\w*.#=-]?[<>^])?(?P<numeric>\+?#?0?)\d{0,3}"
    r"(?P<grouping>[,_]?)(?P<precision>\.\d{1,2})?(?P<type>[bdeEfFgGosxX%]?)"
)
# What is meant as a format, valid or not. In jq's {a: .x}, {a:.x} and {a:1}, nothing is.
_MEANT_AS_FORMAT = lazy.regex(
    r"(?![01]\Z)(?:q|raw|[\w*.#=-]?[<>^]\S*|%\S+|\+|"
    r"[+#]*[,_]?(?:[dfegxsXEG%]|(?<=[,_])|\.?\d[\d.,_]*[a-zA-Z%]?))"
)
_OUTSIDE_QUOTES = lazy.regex(r"""(?:[^'"]|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")*+""", re.DOTALL)
_NUMBER_OR_WIDTH = lazy.regex(r"[1-9]\d*(\.\d+)?|0\.\d+")


class Target(Enum):
    """What a string is used as, which decides how data is written into it."""

    TEXT = auto()
    SHELL = auto()
    REGEX = auto()
    FILE = auto()  # A path in which a leading ~ and variables are expanded.
    FOLDER = auto()  # A path in which only a leading ~ is.
    CONDITION = auto()  # An `if`, in which data may stand only between quotes.


class Slot(NamedTuple):
    """A known name that a pair of braces stands for, and the format after its colon."""

    name: str
    form: str = ""


def folded(name: str) -> str:
    """Return the name without its case and spacing, so that `Sample Name` is `sample_name`."""
    return _SPACING.sub("", unicodedata.normalize("NFKC", name).casefold())


def readings(inside: str) -> list[Slot]:
    """Return the ways to read the text between braces: as a name, or as a name and a format."""
    if inside != inside.strip():
        return []
    name, _, form = inside.rpartition(":")
    has_format = name and _MEANT_AS_FORMAT.fullmatch(form)
    return [Slot(inside), Slot(name, form)] if has_format else [Slot(inside)]


class Names:
    """The names that can be filled in. One that differs only in case or spacing matches too."""

    def __init__(
        self,
        names: Collection[str],
        data: Collection[str] = (),
        others: Iterable[str] = (),
        inputs: Mapping[str, Any] | None = None,
        words: Collection[str] = (),
    ) -> None:
        """`data` names the values that are not shell text. A later pass fills in `others`.

        `inputs` are filled in too. They, and the values that `words` names, are data that is
        never split into words.
        """
        self.names = names
        self.inputs = inputs or {}
        self._texts = {f"inputs.{name}": as_text(value) for name, value in self.inputs.items()}
        self._modes = dict.fromkeys(data, Mode.WORDS)
        self._modes |= dict.fromkeys([*words, *self._texts], Mode.WORD)
        counts = Counter(map(folded, [*names, *others]))
        self._loose = {key: name for name in names if (key := folded(name)) and counts[key] == 1}
        self._slots: dict[str, Slot | None] = {}
        self._simple = lru_cache(maxsize=256)(self._as_simple)

    @classmethod
    def only(cls, names: Collection[str]) -> "Names":
        """Return names that match only as they are written."""
        exact = cls(())
        exact.names = names
        return exact

    def slot(self, inside: str) -> Slot | None:
        """Return what the text between a pair of braces stands for, if it is a known name."""
        if inside not in self._slots:
            ways = readings(inside)
            exact = [one for one in ways if one.name in self.names]
            exact += [
                Slot(name, one.form)
                for one in ways
                if (name := "inputs." + one.name.removeprefix("inputs.")) in self._texts
            ]
            loose = [
                Slot(self._loose[key], one.form)
                for one in ways
                if (key := folded(one.name)) in self._loose
            ]
            self._slots[inside] = next(iter(exact + loose), None)
        return self._slots[inside]

    def slots_in(self, text: str) -> list[Slot]:
        """Return the text's slots that name something known."""
        return [slot for inside in SLOTS.findall(text) if (slot := self.slot(inside))]

    def whole_input(self, text: str) -> Any:
        """Return the typed value if the text is one slot for an input, and otherwise None."""
        slot = self.inputs and (found := SLOTS.fullmatch(text)) and self.slot(found["inside"])
        if slot and not slot.form and slot.name in self._texts:
            return self.inputs[slot.name.removeprefix("inputs.")]
        return None

    def filled_length(self, text: str, lengths: Mapping[str, int]) -> int:
        """Estimate the text's length once it is filled with values of these lengths."""
        return len(text) + sum(
            (len(self._texts[slot.name]) if slot.name in self._texts else lengths[slot.name])
            + sum(map(int, re.findall(r"\d{1,3}", slot.form)))
            for slot in self.slots_in(text)
        )

    def fill(
        self,
        text: str,
        values: Mapping[str, str],
        target: Target = Target.TEXT,
        environ: Mapping[str, str] | None = None,
    ) -> str:
        """Fill the known slots. Raises ValueError that says how to fix a bad one."""
        if "{" not in text:
            return text
        if environ is None and (simple := self._simple(text, target is Target.TEXT)):
            return simple[0].format(*[values[name] for name in simple[1]])
        return self._fill(text, values, target, environ)

    def _as_simple(self, text: str, pastes_data: bool) -> tuple[str, list[str]] | None:
        """Return the text as a pattern for `str.format`, if each of its values is just pasted."""
        pattern, names, position = "", [], 0
        for found in SLOTS.finditer(text):
            if not (slot := self.slot(found["inside"])):
                continue
            if slot.form or (slot.name in self._modes and not pastes_data):
                return None
            pattern += _doubled(text[position : found.start()])
            position = found.end()
            if slot.name in self._texts:
                pattern += _doubled(self._texts[slot.name])
            else:
                pattern += "{}"
                names.append(slot.name)
        return pattern + _doubled(text[position:]), names

    def _fill(
        self,
        text: str,
        values: Mapping[str, str],
        target: Target,
        environ: Mapping[str, str] | None,
    ) -> str:
        def value_of(match: re.Match[str]) -> Value | None:
            if environ is not None and match["env"]:
                return Value(_from_environment(match["env"], match["default"], environ), Mode.RAW)
            if (slot := self.slot(match["inside"])) is None:
                return None
            value = self._texts[slot.name] if slot.name in self._texts else values[slot.name]
            mode = self._modes.get(slot.name, Mode.RAW)
            if slot.form in _MODES:
                return Value(value, mode if target is Target.CONDITION else _MODES[slot.form])
            return Value(formatted(value, *slot, match[0]) if slot.form else value, mode)

        def replace(match: re.Match[str]) -> str:
            if (value := value_of(match)) is None:
                return match[0]
            if target is Target.TEXT or value.mode is Mode.RAW:
                return value.text
            if target is Target.CONDITION and _OUTSIDE_QUOTES.fullmatch(text, 0, match.start()):
                name = self.slots_in(match[0])[0].name
                usual = f'Put it in quotes, as in "{match[0]}" == "a" or int("{match[0]}") > 1.'
                remedy = f"Write {name}, with no braces." if name in self._texts else usual
                raise ValueError(
                    f"if: {match[0]} is data, and cannot be part of the code. {remedy}"
                )
            return _as_data(value.text, target)

        slots = SLOTS if environ is None else _SLOTS_AND_ENV
        if target is Target.SHELL:
            return substitute(text, slots, value_of)
        filled = slots.sub(replace, text)
        if target in (Target.FILE, Target.FOLDER) and _DATA_TILDE in filled:
            return "./" * filled.startswith(_DATA_TILDE) + filled.replace(_DATA_TILDE, "~")
        return filled


_DATA_TILDE = "\0~"


def _doubled(text: str) -> str:
    return text.replace("{", "{{").replace("}", "}}")


def _as_data(text: str, target: Target) -> str:
    if target is Target.REGEX:
        return re.escape(text)
    if target is Target.CONDITION:
        return re.sub(r"[^\w-]", lambda found: f"\\U{ord(found[0]):08x}", text)
    text = text.replace("~", _DATA_TILDE)
    return text.replace("$", LITERAL_DOLLAR) if target is Target.FILE else text


def names_in(text: str) -> list[str]:
    """Return the name in each `{name}` slot of the text, if it is a single word."""
    ways = (one for inside in SLOTS.findall(text) for one in readings(inside))
    return [one.name for one in ways if _IDENTIFIER.fullmatch(one.name)]


def mentions(text: str, names: Collection[str]) -> bool:
    """Return whether the text has a slot for any of these names."""
    return bool(Names(names).slots_in(text))


def filled_length(text: str, lengths: Mapping[str, int]) -> int:
    """Estimate the text's length once it is filled with values of these lengths."""
    return Names(lengths).filled_length(text, lengths)


def fill(text: str, values: Mapping[str, str], environ: Mapping[str, str] | None = None) -> str:
    """Fill the slots that `values` names. Raises ValueError that says how to fix a bad one."""
    return Names(values).fill(text, values, environ=environ)


def _from_environment(name: str, default: str | None, environ: Mapping[str, str]) -> str:
    value = environ.get(name) if default is None else environ.get(name) or default
    if value is None:
        raise ValueError(
            f"the environment variable {name} is not set. "
            f"Set it, or give a default: ${{env:{name}:-value}}."
        )
    return value


def formatted(value: str, name: str, form: str, written: str) -> str:
    """Apply the format of the slot that is `written`. Raises ValueError that says how to fix it."""
    if _NUMBER_OR_WIDTH.fullmatch(form):
        raise ValueError(
            f"{written} may be a format or a JSON object. For the format {quoted(form)}, add a "
            f"type, as in {{{name}:{form}{'f' if '.' in form else 'd'}}}. For an object, put a "
            "space after the colon."
        )
    if not (parts := _FORMAT.fullmatch(form)):
        raise ValueError(
            f"{written}: {quoted(form)} is not a format. Write it like 03d, .2f, .0% or >8."
        )
    try:
        return format(_typed(value, parts), form)
    except (ValueError, OverflowError, InvalidOperation):
        raise ValueError(
            f"{written} cannot show the value {quoted(value)}. Change or drop the format."
        ) from None


def _typed(value: str, form: re.Match[str]) -> str | int | float:
    """Convert the value to the type that the format needs. Raises an error if it is not one."""
    kind = form["type"]
    if kind == "s" or not (kind or form["numeric"] or form["grouping"] or form["precision"]):
        return value
    if kind in tuple("eEfFgG%") or form["precision"]:
        return float(value)
    number = Decimal(value)
    if number.adjusted() < 100 and number == number.to_integral_value():
        return int(number)
    return float(value)
