"""Expands the paths of a workflow's files, as a job with a given environment would see them."""

import os
import re
from collections.abc import Mapping

LITERAL_DOLLAR = "${$}"
"""How a stored path holds a dollar sign that came from data, and so never starts a variable."""

_VARIABLE = re.compile(r"\$\{\$\}|\$([A-Za-z_]\w*)|\$\{([A-Za-z_]\w*)\}", re.ASCII)


def expand_path(path: str, environment: Mapping[str, str]) -> str:
    """Expand a leading `~` and the variables that are set. Everything else is part of the name."""

    def value_of(match: re.Match[str]) -> str:
        if match[0] == LITERAL_DOLLAR:
            return "$"
        return environment.get(match[1] or match[2], match[0])

    first, slash, rest = path.partition("/")
    if first == "~" and "HOME" in environment:
        return environment["HOME"] + slash + _VARIABLE.sub(value_of, rest)
    if first.startswith("~") and (home := os.path.expanduser(first)) != first:
        return home + slash + _VARIABLE.sub(value_of, rest)
    return _VARIABLE.sub(value_of, path)
