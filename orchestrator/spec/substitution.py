"""Writes values into shell text, so that bash takes them as text wherever they stand.

Quoted data is also inert for later passes: an empty string splits each `{name` and `${` in it.
"""

import re
from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import NamedTuple

from config.paths import LITERAL_DOLLAR
from orchestrator.spec.shell_syntax import MARK, Context, Danger, Heredoc, Place, places_in
from protocol import lazy
from protocol.errors import quoted


class Mode(Enum):
    """What a value is to the shell."""

    RAW = auto()  # Shell text, which is pasted as it is.
    WORDS = auto()  # Data that is split where `$var` is. As the whole command, it is a command.
    WORD = auto()  # Data that is exactly one word.
    PATH = auto()  # A stored path: one word, expanded as `config.paths.expand_path` would.


class Value(NamedTuple):
    """What a slot is replaced with."""

    text: str
    mode: Mode = Mode.WORD


def substitute(
    text: str, slots: re.Pattern[str], value_of: Callable[[re.Match[str]], Value | None]
) -> str:
    """Replace each match of `slots` in shell text with its value, quoted for its place.

    A slot whose value is None is left alone. Raises ValueError, with the slot and the remedy, if a
    value cannot be made safe where it stands, as a word in arithmetic cannot.
    """
    data: list[tuple[str, Value]] = []

    def mark(slot: re.Match[str]) -> str:
        if (value := value_of(slot)) is None:
            return slot[0]
        if value.mode is Mode.RAW or (value.mode is Mode.WORDS and slot[0] == text.strip()):
            return value.text
        if MARK in value.text:
            raise ValueError(f"{slot[0]} holds a NUL, which no command can take. Remove it.")
        data.append((slot[0], value))
        return MARK

    marked = slots.sub(mark, text)
    if data and marked.count(MARK) != len(data):
        raise ValueError("the command holds a NUL. Remove it.")
    return _filled(marked, data) if data else marked


def has_syntax(text: str) -> bool:
    """Return whether bash would act on any of this text if it were pasted without quotes."""
    return bool(_SYNTAX.search(text))


_PLAIN = lazy.regex(r"[\w@%+=:,./-]+")
_SYNTAX = lazy.regex(r"""[$`\\"'&|;<>()*?\[\n]|\{.*(,|\.\.).*\}|(?<!\S)[~#]""")
# Without any of these, a plain value can be pasted anywhere, and the text need not be scanned.
_MAY_BE_DELICATE = lazy.regex(
    r"<<|\(\(|\$\[|\$\{(?!\w+\})|[$\\{][\w.\0]*\0|\0[<>]"
    r"|\b(let|declare|local|typeset)\b|-(eq|ne|lt|le|gt|ge)\b"
)
_OPEN_SLOT = lazy.regex(r"(?<!\$)\{[\w.]*\Z")
_CLOSED_SLOT = lazy.regex(r"[\w.]*\}")
_BECOMES_A_SLOT = lazy.regex(r"\{(?=\w|\Z)|\$\Z")
_NUMBER = lazy.regex(r" *[-+]?(0[xX][0-9a-fA-F]+|[0-9]+) *")
_IN_PATH = lazy.regex(
    rf"{re.escape(LITERAL_DOLLAR)}|^~(?P<user>[A-Za-z_][\w.-]*)?(?=/|\Z)"
    r"|\$(?P<name>[A-Za-z_]\w*)|\$\{(?P<braced>[A-Za-z_]\w*)\}",
    re.ASCII,
)


class _Style(NamedTuple):
    """How to write text in one context."""

    escapes: dict[int, str]
    nothing: str  # Stands for the empty string, and so separates what is on either side of it.
    expansion: str  # Holds, at {}, an expansion that is written as for double quotes.
    around: str = ""  # The quote that must enclose the text.


_IN_SINGLE = str.maketrans({"'": r"'\''", "\n": r"'$'\n''"})
_IN_HEREDOC = str.maketrans({"\\": r"\\", "$": r"\$", "`": r"\`"})
_IN_DOUBLE = _IN_HEREDOC | {ord('"'): r"\""}
# Bash looks for {a,b} without regard to the quotes inside "${...}", so these two are computed.
_IN_EXPANSION = _IN_DOUBLE | str.maketrans(
    {"\n": '\n""', "{": r"$(printf '\173')", "'": r"$(printf '\47')"}
)
_NOTHING = "${0+}"  # A here-document has no quotes, so this expansion serves as the empty string.
_STYLES = {
    Context.BARE: _Style(_IN_SINGLE, "''", '"{}"', around="'"),
    Context.SINGLE: _Style(_IN_SINGLE, "''", "'\"{}\"'"),
    Context.DOUBLE: _Style(_IN_DOUBLE | {ord("\n"): "\"$'\\n'\""}, '""', "{}"),
    Context.ANSI: _Style(str.maketrans({"\\": r"\\", "'": r"\'", "\n": r"\n"}), "'$'", "'\"{}\"$'"),
    Context.HEREDOC: _Style(_IN_HEREDOC | {ord("\n"): "\n" + _NOTHING}, _NOTHING, "{}"),
    Context.QUOTED_EXPANSION: _Style(_IN_EXPANSION, '""', '"{}"', around='"'),
    Context.TWICE_QUOTED: _Style(_IN_EXPANSION, '""', "{}"),
}
_ADMITTED: dict[Danger, Callable[[str], object]] = {
    Danger.ARITHMETIC: _NUMBER.fullmatch,
    Danger.SUBSCRIPT: _PLAIN.fullmatch,
    Danger.NAME: re.compile(r"\w+").fullmatch,
    Danger.VARIABLE: lambda text: not re.search(r"[\[(]", text),
    Danger.SCRIPT: lambda text: not has_syntax(text),
    Danger.UNQUOTABLE: _PLAIN.fullmatch,
}
_REMEDIES = {
    Danger.ARITHMETIC: "Give it a whole number.",
    Danger.UNQUOTABLE: "Assign it to a shell variable first, and use that.",
    Danger.SCRIPT: """Pass it as an argument, as in bash -c 'echo "$1"' _ {name:q}.""",
}


def _filled(marked: str, data: list[tuple[str, Value]]) -> str:
    pieces = marked.split(MARK)
    if all(_PLAIN.fullmatch(one.text) for _, one in data) and not _MAY_BE_DELICATE.search(marked):
        return pieces[0] + "".join(
            v.text + rest for (_, v), rest in zip(data, pieces[1:], strict=True)
        )
    result = pieces[:1]
    for place, (slot, value), rest in zip(places_in(marked), data, pieces[1:], strict=True):
        if place.context is Context.REFERENCE:
            result += _in_reference(slot, value), rest
            continue
        value = _prepared(slot, value, place)
        is_exposed = _is_exposed(value, place, result[-1], rest)
        if _can_be_pasted(value, place, is_exposed):
            result += value.text, rest
        elif place.context is not Context.QUOTED_HEREDOC:
            result[-1] = _closed_off(result[-1], place)
            result += _in_backticks(_written(value, place, is_exposed), place), rest
        elif place.heredoc:
            return _filled(_unquoted(marked, place.heredoc), data)
        else:
            raise _refusal(slot, value, Danger.UNQUOTABLE)
    return "".join(result)


def _prepared(slot: str, value: Value, place: Place) -> Value:
    """Check the value against its place, and quote it for any inner shell that will read it."""
    text = value.text
    if value.mode is Mode.PATH and place.danger is Danger.SCRIPT:
        text = _IN_PATH.sub(lambda found: "$" * (found[0] == LITERAL_DOLLAR), text)
    if place.danger and not _ADMITTED[place.danger](text):
        raise _refusal(slot, value, place.danger)
    if not (inner := place.inner):
        return value
    value = _prepared(slot, value, inner)
    is_exposed = _is_exposed(value, inner, "", "")
    if _can_be_pasted(value, inner, is_exposed):
        return Value(value.text, Mode.WORDS if value.mode is Mode.WORDS else Mode.WORD)
    needs_bash = "\n" in value.text and not inner.is_bash
    if needs_bash or inner.context is Context.QUOTED_HEREDOC or inner.follows in ("$", "\\"):
        raise _refusal(slot, value, Danger.SCRIPT)
    return Value(_in_backticks(_written(value, inner, is_exposed), inner))


def _refusal(slot: str, value: Value, danger: Danger) -> ValueError:
    remedy = _REMEDIES.get(danger, "Keep to letters, digits and _ there.")
    return ValueError(f"{slot} stands {danger.value}, and cannot be {quoted(value.text)}. {remedy}")


def _in_reference(slot: str, value: Value) -> str:
    if re.search("[{}]", value.text):
        raise ValueError(
            f"{slot} is part of a reference, whose name cannot hold the braces in "
            f"{quoted(value.text)}. Name the record after another column."
        )
    if value.text.endswith(":raw"):
        raise ValueError(f'{slot} is part of a reference, and cannot end in ":raw". Change it.')
    return value.text


def _is_exposed(value: Value, place: Place, before: str, after: str) -> bool:
    """Return whether even plain text must be set apart from what comes before it."""
    if place.heredoc and place.heredoc.strips_tabs and value.text.startswith("\t"):
        return True
    if place.endings:
        line, more, _ = (value.text + place.rest_of_line).partition(MARK)
        line, newline, _ = line.lstrip("\t").partition("\n")
        if any(line.startswith(one) or (more and one.startswith(line)) for one in place.endings):
            return True
        if newline and not line:
            return True
    if "{" in before and _CLOSED_SLOT.match(value.text + after) and _OPEN_SLOT.search(before):
        return True
    if place.misread and re.search(place.misread, value.text):
        return True
    if value.mode is Mode.WORDS and _PLAIN.fullmatch(value.text):
        return False  # The author may mean to complete a name, as in $PORT_{n}.
    return bool(place.follows)


def _can_be_pasted(value: Value, place: Place, is_exposed: bool) -> bool:
    if place.danger not in (None, Danger.VARIABLE, Danger.SCRIPT):
        return True  # It has been checked, and quotes would be errors there.
    if is_exposed:
        return False
    if place.context is Context.QUOTED_HEREDOC:
        is_expanded = value.mode is Mode.PATH and _IN_PATH.search(value.text)
        is_escaped = place.backticks and re.search(r'[\\`"]', value.text)
        return not (
            is_expanded or is_escaped or "\n" in value.text or _BECOMES_A_SLOT.search(value.text)
        )
    return bool(_PLAIN.fullmatch(value.text))


def _closed_off(before: str, place: Place) -> str:
    """Keep a backslash or a dollar sign at the end of the text from acting on the value."""
    if place.follows == "$":
        return before[:-1] + "\\$"
    if place.follows == "\\":
        return before[:-1] if place.context is Context.BARE else before + "\\"
    return before


def _written(value: Value, place: Place, is_exposed: bool) -> str:
    if place.context is Context.COMMENT:
        return re.sub(r"[^\w@%+=:,./ -]", "?", value.text) + " " * is_exposed
    style = _STYLES[place.context]
    if value.mode is Mode.WORDS and place.splits:
        words = re.split(r"[ \t\n]", value.text)
        return " ".join(word and _literal(word, style, is_exposed) for word in words)
    parts = _path_parts(value.text, style, is_exposed) if value.mode is Mode.PATH else ()
    return "".join(parts) or _literal(value.text, style, is_exposed)


def _literal(text: str, style: _Style, is_exposed: bool) -> str:
    if _PLAIN.fullmatch(text) and not is_exposed:
        return text
    escaped = _BECOMES_A_SLOT.sub(lambda found: found[0] + MARK, text).translate(style.escapes)
    opening = style.around or style.nothing * is_exposed
    return opening + escaped.replace(MARK, style.nothing) + style.around


def _path_parts(path: str, style: _Style, is_exposed: bool) -> Iterator[str]:
    """Yield a path's text, quoted, and expansions for its `~` and its variables."""
    literal, position = "", 0
    for found in _IN_PATH.finditer(path):
        literal += path[position : found.start()]
        position = found.end()
        if found[0] == LITERAL_DOLLAR:
            literal += "$"
            continue
        if literal:
            yield _literal(literal, style, is_exposed)
        literal = ""
        if name := found["name"]:
            expansion = rf"${{{name}-\${name}}}"  # If it is not set, it stays as it is written.
        elif name := found["braced"]:
            expansion = rf"${{{name}-$(printf '$\173%s\175' {name})}}"
        else:
            expansion = f"$(printf %s {found[0]})" if found["user"] else "${HOME}"
        yield style.expansion.format(expansion)
    if literal := literal + path[position:]:
        yield _literal(literal, style, is_exposed)


def _in_backticks(text: str, place: Place) -> str:
    for is_quoted in place.backticks:
        text = re.sub(r'[\\`"]' if is_quoted else r"[\\`]", r"\\\g<0>", text)
    return text


def _unquoted(marked: str, heredoc: Heredoc) -> str:
    """Rewrite a quoted here-document, in which nothing can be escaped, as an equal unquoted one."""
    body = re.sub(
        r"(\$\{(?:files|user_data|results|inputs)\.[^}]+\})|[\\$`]",
        lambda found: found[1] or "\\" + found[0],
        marked[heredoc.body],
    )
    delimiter = heredoc.delimiter
    if not re.fullmatch(r"\w+", delimiter):
        delimiter = "END"
        while delimiter in marked:
            delimiter += "_"
    opening = marked[: heredoc.word.start] + delimiter
    between = marked[heredoc.word.stop : heredoc.body.start]
    closing = delimiter if heredoc.end > heredoc.body.stop else ""
    return opening + between + body + closing + marked[heredoc.end :]
