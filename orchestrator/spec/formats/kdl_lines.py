"""Finds where each KDL node is written, which ckdl does not report."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from orchestrator.spec.formats import TOO_DEEP
from orchestrator.spec.limits import MAX_DEPTH
from orchestrator.spec.problems import Problems
from protocol import lazy

_TOKEN = lazy.regex(
    r'''(?P<skip> //[^\n]* | \\[ \t]*(?://[^\n]*)?\n )
      | /\* | /- | [{};=\n]
      | (?:r(?=[#"])|(?=\#))(?P<hashes>\#*+)(?P<quotes>"""(?=\n)|").*?(?P=quotes)(?P=hashes)
      | """\n(?:[^\\]|\\.)*?""" | "(?:[^"\\]++|\\.)*+"
      | [^\s{};="/\\]+ | \S''',
    re.VERBOSE | re.DOTALL,
)
_COMMENT_EDGE = lazy.regex(r"/\*|\*/")


@dataclass
class Statement:
    """A node's name, arguments and properties, without its children."""

    line: int
    start: int
    end: int
    properties: int = 0


def statements(text: str, problems: Problems) -> list[Statement]:
    """List the nodes in the order written, except those commented out with `/-`."""
    found: list[Statement] = []
    blocks: list[tuple[int, bool]] = []  # Each open brace's line, and whether it is commented out.
    current: Statement | None = None
    dashed = node_dashed = False
    for line, start, token in _tokens(text):
        in_comment = dashed or node_dashed or (bool(blocks) and blocks[-1][1])
        if token == "/-":
            dashed = True
            continue
        if token in ("{", "}", ";", "\n"):
            _track_blocks(blocks, token, line, in_comment, problems)
            current, node_dashed = None, False
        elif current is None:
            current, node_dashed = Statement(line, start, start + len(token)), dashed
            if not in_comment:
                found.append(current)
        else:
            current.end = start + len(token)
            current.properties += token == "=" and "/-" not in text[current.start : start]
        dashed = dashed and token == "\n"
    if blocks:
        problems.stop(blocks[-1][0], "not valid KDL: this { is never closed. Add a }.")
    return found


def _track_blocks(
    blocks: list[tuple[int, bool]], token: str, line: int, in_comment: bool, problems: Problems
) -> None:
    if token == "{":
        blocks.append((line, in_comment))
        if len(blocks) > MAX_DEPTH:
            problems.stop(line, TOO_DEEP)
    elif token == "}":
        if not blocks:
            problems.stop(line, "not valid KDL: this } closes nothing. Check the quotes above it.")
        blocks.pop()


def _tokens(text: str) -> Iterator[tuple[int, int, str]]:
    line, counted, position = 1, 0, 0
    while match := _TOKEN.search(text, position):
        line += text.count("\n", counted, match.start())
        counted, position = match.span()
        if match[0] == "/*":
            position = _end_of_comment(text, match.start())
        elif not match["skip"]:
            yield line, match.start(), match[0]


def _end_of_comment(text: str, start: int) -> int:
    depth = 0
    for edge in _COMMENT_EDGE.finditer(text, start):
        depth += 1 if edge[0] == "/*" else -1
        if not depth:
            return edge.end()
    return len(text)
