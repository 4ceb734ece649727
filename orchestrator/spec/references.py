"""Finds references such as `${files.input.X}` in a command, and substitutes their values."""

import re
from collections.abc import Mapping

from orchestrator.spec.shell_syntax import REFERENCE
from orchestrator.spec.substitution import Mode, Value, substitute


def references_in(command: str) -> list[tuple[str, str]]:
    """Return each reference as the job key that it adds to (`input_files`, say) and a name."""
    return [(f"{way}_{kind}", name) for kind, way, name in REFERENCE.findall(command)]


def with_paths(command: str, paths: Mapping[str, str]) -> str:
    """Replace file references with their paths, each as one word. Raises ValueError if unsafe."""

    def path_of(reference: re.Match[str]) -> Value | None:
        path = paths.get(reference[3]) if reference[1] == "files" else None
        return None if path is None else Value(path, Mode.PATH)

    return substitute(command, REFERENCE, path_of)


def with_user_data_ids(command: str, ids: Mapping[str, int]) -> str:
    """Replace user data references with their ids, which exist only once the data is stored."""
    return REFERENCE.sub(
        lambda match: str(ids.get(match[3], match[0])) if match[1] == "user_data" else match[0],
        command,
    )
