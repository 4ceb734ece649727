"""The results of exporting and importing profiles, prompts and schedules."""

from typing import Any, Literal

from protocol.views import View

Action = Literal["add", "change", "same", "keep", "skip", "conflict"]
OnConflict = Literal["refuse", "overwrite", "keep"]


class Export(View, frozen=True):
    """The exported entries, and a sentence about each thing that was left out."""

    document: dict[str, Any]
    left_out: list[str]


class ImportedEntry(View, frozen=True):
    """What an import does with one entry of the file."""

    kind: str  # prompt, profile or schedule
    name: str
    action: Action
    keys: list[str] = []  # Those in which the stored entry differs.


class Import(View, frozen=True):
    """What an import did, or would do, and what remains for the user to supply."""

    dry_run: bool
    entries: list[ImportedEntry]
    notes: list[str]
