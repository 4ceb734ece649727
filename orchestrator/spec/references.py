"""Finds references such as `${files.input.X}` in a command, and substitutes their values."""

import re
from collections.abc import Mapping

_REFERENCE = re.compile(r"\$\{(files|user_data)\.(input|output)\.([^}]+)\}")

# Enough of the shell's grammar to tell whether a place in a command is inside quotes.
_SHELL = re.compile(
    r"""\\. | \$\( | ['"()] | (?<!\S)\#[^\n]*
        | (?<!<)<<(?!<)-?\s*['"]?(?P<here>[A-Za-z_]\w*)['"]?""",
    re.VERBOSE | re.DOTALL,
)
# A variable or a leading ~ in a path is left for the shell to expand.
_SPECIAL = re.compile(r"(?P<kept>^~|\$\w+|\$\{\w+\})|[^\w@%+=:,./-]")


def references_in(command: str) -> list[tuple[str, str]]:
    """Return each reference as the job key that it adds to (`input_files`, say) and a name."""
    return [(f"{way}_{kind}", name) for kind, way, name in _REFERENCE.findall(command)]


def with_paths(command: str, paths: Mapping[str, str]) -> str:
    """Replace file references with their paths, escaped so that each stays one shell word."""

    def replace(match: re.Match[str]) -> str:
        path = paths.get(match[3]) if match[1] == "files" else None
        if path is None:
            return match[0]
        is_plain = all(special["kept"] for special in _SPECIAL.finditer(path))
        return path if is_plain else _escaped(path, _quoting(command[: match.start()]))

    return _REFERENCE.sub(replace, command)


def with_user_data_ids(command: str, ids: Mapping[str, int]) -> str:
    """Replace user data references with their ids, which exist only once the data is stored."""
    return _REFERENCE.sub(
        lambda match: str(ids.get(match[3], match[0])) if match[1] == "user_data" else match[0],
        command,
    )


def _escaped(path: str, quoting: str) -> str:
    def escape(match: re.Match[str]) -> str:
        found = match[0]
        if match["kept"] or quoting == "<<":
            return found
        if quoting == "'":
            return "'\\''" if found == "'" else found
        if quoting == '"':
            return "\\" + found if found in '"$`\\' else found
        return "'\n'" if found == "\n" else "\\" + found

    return _SPECIAL.sub(escape, path)


def _quoting(before: str) -> str:
    """Return what is open at the end of this shell text: a quote, a here-document (<<), or ""."""
    opened = [""]
    position = 0
    while match := _SHELL.search(before, position):
        token, position = match[0], match.end()
        if opened[-1] == '"' and token not in ('"', "$("):
            position = match.end() if token[0] == "\\" else match.start() + 1
        elif token == "'":
            if not (position := before.find("'", position) + 1):
                return "'"
        elif match["here"] and "\n" in before[position:]:
            end = re.compile(rf"^\t*{match['here']}$", re.MULTILINE).search(before, position)
            if not end:
                return "<<"
            position = end.end()
        elif (opened[-1], token) in (('"', '"'), ("(", ")")):
            opened.pop()
        elif token in ('"', "$(", "("):
            opened.append(token[-1])
    return '"' if opened[-1] == '"' else ""
