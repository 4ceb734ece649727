"""Writes and reads the file that `orch config export` makes."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from orchestrator.spec import tree
from orchestrator.spec.formats import check_size, json5
from orchestrator.spec.formats import yaml as yaml_format
from orchestrator.spec.problems import Problems
from protocol.errors import Conflict, InvalidInput, quoted, suggest
from protocol.transfer import Export

VERSION_KEY, VERSION = "orch_config", 1
SECTIONS = ("prompts", "profiles", "schedules")  # An entry needs only those of earlier sections.

_FIRST_LINE = "# Exported by orch. Load it with: orch config import FILE"
_LAST_LINE = "# End of the export."  # Half of a YAML file is usually valid too.


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


def _text(dumper: _Dumper, text: str) -> yaml.Node:
    """Write several lines as a block, and quote what would be read back as something else."""
    style = "|" if "\n" in text else None
    is_misread = tree.plain(tree.Scalar(1, text, bare=True)) != text
    if is_misread or not text.replace("\n", "").isprintable():
        style = '"'
    return dumper.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_representer(str, _text)


def as_yaml(export: Export) -> str:
    """Return the text of the file, with comments at its top that say what was left out."""
    comments = ("".join(c if c.isprintable() else " " for c in f"# {x}") for x in export.left_out)
    body = yaml.dump(
        export.document, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=2**30
    )
    return "\n".join([_FIRST_LINE, *comments, f"{body}{_LAST_LINE}\n"])


def write(path: Path, export: Export, replace: bool) -> None:
    """Write the file, as JSON if its name says so. A failed write leaves an older file whole."""
    if os.path.lexists(path) and not replace:
        raise Conflict(f"{path} exists already. Name another file, or replace it with --force.")
    is_json = path.suffix.lower() == ".json"
    text = json.dumps(export.document, indent=2) + "\n" if is_json else as_yaml(export)
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InvalidInput(f"{path} is not a regular file. Name one, or leave it out for stdout.")
    draft = target.with_name(f".orch-export-{os.getpid()}")
    try:
        draft.write_bytes(text.encode())
        draft.replace(target)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        raise InvalidInput(f"{path}: cannot write it: {error.strerror}. Check the path.") from None


def read(text: str, problems: Problems) -> dict[str, list[tuple[int, dict[str, Any]]]]:
    """Return each section's entries with their lines. Raise InvalidInput if the file is unsound."""
    check_size(text, problems)
    if text.startswith(_FIRST_LINE) and f"\n{_LAST_LINE}" not in text:
        problems.stop(
            text.count("\n") + 1,
            f"the file is cut short: the line {quoted(_LAST_LINE)} is missing. Copy it again.",
        )
    root = (json5 if text.lstrip().startswith("{") else yaml_format).parse(text, problems)
    if not isinstance(root, tree.Table) or VERSION_KEY not in root.entries:
        problems.stop(1, f"it has no `{VERSION_KEY}` key. Give a file from `orch config export`.")
    _check_version(root, problems)
    for key in root.without((VERSION_KEY, *SECTIONS)).entries:
        remedy = suggest(key, SECTIONS, f"The sections are {', '.join(SECTIONS)}.")
        problems.error(root.line_of(key), f"there is no section {quoted(key)}.{remedy}")
    found = {section: _entries(root, section, problems) for section in SECTIONS}
    problems.raise_if_any()
    return found


def _check_version(root: tree.Table, problems: Problems) -> None:
    version, line = tree.plain(root.entries[VERSION_KEY]), root.line_of(VERSION_KEY)
    if type(version) is not int or version < 1:
        problems.stop(line, f"{VERSION_KEY} must be the format's version. Write {VERSION}.")
    if version > VERSION:
        problems.stop(
            line,
            f"a newer orch wrote this file, in format {version}, and this one reads format "
            f"{VERSION}. Upgrade orch.",
        )


def _entries(
    root: tree.Table, section: str, problems: Problems
) -> list[tuple[int, dict[str, Any]]]:
    found: dict[str, tuple[int, dict[str, Any]]] = {}
    for node in tree.members(root.entries.get(section)):
        if not isinstance(node, tree.Table) or not (name := node.text_of("name")):
            problems.error(node.line, f"each entry of {section} needs a `name`. Add one.")
        elif name in found:
            first = found[name][0]
            problems.error(node.line, f"{quoted(name)} is also on line {first}. Keep one.")
        else:
            found[name] = node.line, tree.plain(node) | {"name": name}
    return list(found.values())
