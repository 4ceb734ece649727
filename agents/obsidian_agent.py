"""Reads and writes the Markdown notes of one vault."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from agents.harness import Payload, Refusal, own_settings, serve
from protocol.agents import Result

Name = Annotated[str, Meta(min_length=1, max_length=1_000, pattern="^[^\0-\x1f]*$")]

_LONGEST_FILE_NAME = 255
_MOST_LINES = 5


class Note(Payload, frozen=True):
    """A payload that names a note."""

    note_name: Name


class Writing(Note, frozen=True):
    """A payload that names a note and gives its content."""

    content: str


class Search(Payload, frozen=True):
    """The payload of `search_notes`."""

    query: Annotated[str, Meta(min_length=1)]
    limit: Annotated[int, Meta(ge=1)] = 100


def create_note(asked: Writing) -> Result:
    """Create a note. It is refused if a note of that name has different content."""
    path = _locate(asked.note_name)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with _draft(path, asked.content) as draft:
            os.link(draft, path)  # Unlike a rename, this never replaces a note.
    except (FileExistsError, NotADirectoryError):
        # The same content means that this is a retry of a call that got through.
        if not path.is_file() or path.read_bytes() != asked.content.encode():
            raise Refusal(409, f"{asked.note_name!r} is taken. Use update_note.") from None
    return Result("text", f"Created {_name_of(path)}")


def read_note(asked: Note) -> Result:
    """Return the text of a note."""
    return Result("text", _text(_existing(asked.note_name)))


def update_note(asked: Writing) -> Result:
    """Replace the content of an existing note, atomically."""
    path = _existing(asked.note_name)
    with _draft(path, asked.content) as draft:
        shutil.copymode(path, draft)
        os.replace(draft, path)
    return Result("text", f"Updated {_name_of(path)}")


def list_notes(_: Payload) -> Result:
    """List the names of all notes."""
    return Result("json", [_name_of(path) for path in _notes()])


def search_notes(asked: Search) -> Result:
    """Return the notes whose name or text contains the query, with the first matching lines."""
    query = asked.query.casefold()
    found = []
    for path in _notes():
        lines = [line[:300] for line in _text(path).splitlines() if query in line.casefold()]
        if lines or query in _name_of(path).casefold():
            found.append({"note_name": _name_of(path), "lines": lines[:_MOST_LINES]})
    return Result("json", found[: asked.limit], {"total": len(found)})


def _vault() -> Path:
    vault = own_settings().vault
    if not vault or not os.path.isdir(vault):
        fault = f"The vault {vault} is not a folder" if vault else "No vault is set"
        raise Refusal(400, f"{fault}. Set `vault` under [agents.obsidian_agent] in the settings.")
    return Path(os.path.realpath(vault))


def _locate(name: str) -> Path:
    path = Path(os.path.realpath(_vault() / f"{name.removesuffix('.md')}.md"))
    if not _is_note(path):
        raise Refusal(403, f"{name!r} is outside the vault, or hidden. Name a note inside it.")
    if any(len(os.fsencode(part)) > _LONGEST_FILE_NAME for part in path.parts):
        raise Refusal(400, f"The name is longer than {_LONGEST_FILE_NAME} bytes. Shorten it.")
    return path


def _is_note(real: Path) -> bool:
    """Return whether this is a Markdown file in the vault, and not hidden.

    Hidden folders hold the vault's settings and its trash.
    """
    vault = _vault()
    is_inside = real.is_relative_to(vault) and real.suffix == ".md"
    return is_inside and not any(part.startswith(".") for part in real.relative_to(vault).parts)


def _existing(name: str) -> Path:
    path = _locate(name)
    if not path.is_file():
        raise Refusal(404, f"There is no note {name!r}. See list_notes.")
    return path


def _notes() -> list[Path]:
    found = []
    for folder, subfolders, files in os.walk(_vault()):
        subfolders[:] = [name for name in subfolders if not name.startswith(".")]
        paths = (Path(folder, name) for name in files if name.endswith(".md"))
        found += [path for path in paths if path.is_file() and _is_note(path.resolve())]
    return sorted(found)


def _name_of(path: Path) -> str:
    return os.fsencode(path.relative_to(_vault())).decode(errors="replace").removesuffix(".md")


def _text(path: Path) -> str:
    return path.read_bytes().decode("utf-8-sig", errors="replace")


@contextmanager
def _draft(beside: Path, content: str) -> Iterator[Path]:
    """Write the content to a temporary file next to `beside`, and remove that file on exit."""
    draft = beside.with_name(f".orch-{secrets.token_hex(8)}")
    try:
        with draft.open("xb") as file:
            file.write(content.encode())
            file.flush()
            os.fsync(file.fileno())
        yield draft
    finally:
        draft.unlink(missing_ok=True)


if __name__ == "__main__":
    serve(create_note, read_note, update_note, list_notes, search_notes)
