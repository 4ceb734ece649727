"""Takes secrets out of a workflow's text, and keeps every line in its place."""

import re
from collections.abc import Iterator
from itertools import pairwise

from config.redacting import LEFT_OUT, Redactor, names_a_secret
from config.settings import SHORTEST_SECRET
from orchestrator.spec import formats
from orchestrator.spec.problems import Problems
from orchestrator.spec.tree import Items, Node, Scalar, is_null
from protocol import lazy
from protocol.errors import InvalidInput

# A value that only says where to find the secret, or that is plainly a switch.
_HARMLESS = lazy.regex(r"(Bearer |Basic )?(\$\w+|\$?\{(env:)?[\w.]+\})|true|false|")
_NOT_VALUES = ("type", "description")  # In the declaration of an input.


def redacted(text: str, source: str, redactor: Redactor) -> str:
    """Return the text without its secrets. Raises InvalidInput if it cannot be parsed."""
    try:
        tree = formats.parse(text, Problems(source))
    except InvalidInput as error:
        raise InvalidInput(*map(redactor.text, error.problems)) from None
    lines = text.split("\n")
    scalars = list(_scalars(tree, False, False))
    starts = sorted({scalar.line for scalar, _ in scalars} | {len(lines) + 1})
    following = dict(pairwise(starts))
    secrets = [
        scalar
        for scalar, is_secret in scalars
        if is_secret and not _HARMLESS.fullmatch(scalar.text) and not is_null(scalar)
    ]
    for secret in secrets:
        _blank(lines, secret, following[secret.line])
    text = "\n".join(redactor.text(line) for line in lines)
    for value in sorted({one.text for one in secrets}, key=len, reverse=True):
        if len(value) >= SHORTEST_SECRET and "\n" not in value and value not in LEFT_OUT:
            text = text.replace(value, LEFT_OUT)  # It may be repeated, say in a command.
    return text


def _scalars(node: Node, is_secret: bool, is_env: bool) -> Iterator[tuple[Scalar, bool]]:
    """Yield each scalar, and whether a key above it is named like a secret."""
    if isinstance(node, Scalar):
        yield node, is_secret
    elif isinstance(node, Items):
        for item in node.items:
            yield from _scalars(item, is_secret, False)
    else:
        for key, child in node.entries.items():
            hides = (is_secret and key not in _NOT_VALUES) or names_a_secret(key, is_env)
            yield Scalar(node.key_lines.get(key, child.line), key), False
            yield from _scalars(child, hides, key in ("env", "variables"))


def _blank(lines: list[str], secret: Scalar, end: int) -> None:
    """Replace a value, which lies between its own line and the line `end`."""
    own = secret.line - 1
    whole_value = rf"(?<![\w-]){re.escape(secret.text)}(?![\w-])"
    lines[own], found = re.subn(whole_value, LEFT_OUT, lines[own])
    if found:
        return
    # It is written with escapes or over several lines, so all that follows its key goes.
    key = re.match(r"""[\s-]*(["']?[\w-]+["']?:\s+)?""", lines[own])
    lines[own] = (key[0] if key else "") + LEFT_OUT
    for place in range(own + 1, end - 1):
        lines[place] = re.sub(r"\S.*", LEFT_OUT, lines[place])
    # A quoted value may end on the line where the next key begins.
    if end <= len(lines) and (words := secret.text.split()):
        lines[end - 1] = lines[end - 1].replace(words[-1], LEFT_OUT)
