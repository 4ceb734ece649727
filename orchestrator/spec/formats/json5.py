"""JSON and JSON5.

pyjson5 judges the syntax and decodes strings. It reports neither lines nor duplicate keys, so a
second pass over the tokens of the now valid text builds the tree.
"""

import re
from collections.abc import Iterator

import pyjson5

from config.text import remedy_for_pasting
from orchestrator.spec.formats import TOO_DEEP
from orchestrator.spec.limits import MAX_DEPTH
from orchestrator.spec.problems import Problems
from orchestrator.spec.tree import Items, Node, Scalar, Table
from protocol import lazy

_TOKEN = lazy.regex(
    r"""//[^\n]* | /\*.*?\*/ | "(?:[^"\\]++|\\.)*+" | '(?:[^'\\]++|\\.)*+'
        | [][{}] | [^][{}\s,:/\ufeff]+""",
    re.VERBOSE | re.DOTALL,
)

_Token = tuple[int, str]


def parse(text: str, problems: Problems) -> Node:
    """Parse JSON or JSON5 into a tree. Raises InvalidInput for a syntax error."""
    try:
        pyjson5.decode(text, maxdepth=MAX_DEPTH)
    except pyjson5.Json5NestingTooDeep:
        problems.stop(1, TOO_DEEP)
    except pyjson5.Json5DecoderException as error:
        message = error.message or ""
        near = re.search(r"near (\d+)", message)
        offset = max(int(near[1]) - 1, 0) if near else len(text)
        cause = re.sub(r" (?:starting )?near \d+|\bb(?=')", "", message)
        cause = re.sub(r"U\+([0-9a-f]{4,6})", lambda code: repr(chr(int(code[1], 16))), cause)
        line = text.count("\n", 0, offset) + 1
        remedy = remedy_for_pasting(text, line) or "Check the commas, quotes and brackets here."
        problems.stop(line, f"not valid JSON: {cause}. {remedy}")
    tokens = _tokens(text)
    return _node(next(tokens), tokens, problems)


def _tokens(text: str) -> Iterator[_Token]:
    line, counted = 1, 0
    for match in _TOKEN.finditer(text):
        line += text.count("\n", counted, match.start())
        counted = match.start()
        if not match[0].startswith("/"):
            yield line, match[0]


def _node(token: _Token, rest: Iterator[_Token], problems: Problems) -> Node:
    line, word = token
    if word == "[":
        items = Items(line)
        while (token := next(rest))[1] != "]":
            items.items.append(_node(token, rest, problems))
        return items
    if word == "{":
        table = Table(line)
        while (token := next(rest))[1] != "}":
            table.add(_scalar(*token).text, token[0], _node(next(rest), rest, problems), problems)
        return table
    return _scalar(line, word)


def _scalar(line: int, word: str) -> Scalar:
    if word[0] in "\"'":
        return Scalar(line, pyjson5.decode(word) if "\\" in word else word[1:-1])
    if word.lstrip("+-")[:2] in ("0x", "0X"):
        word = str(int(word[:80], 16))
    return Scalar(line, word, bare=True)
