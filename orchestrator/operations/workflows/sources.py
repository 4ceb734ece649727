"""Compares the text that a workflow was made from with its file as that is now."""

import os
from pathlib import Path

import trio

from config.text import read_text
from orchestrator.spec.graph import Source
from orchestrator.store.db.database import Store
from orchestrator.store.graph import sources
from protocol.errors import InvalidInput
from protocol.pipelines import FileState


async def changed_file(store: Store, workflow_id: int) -> str | None:
    """Return the path of the workflow's file if its text differs from the stored one.

    Return None if it is the same or cannot be read, and if the workflow came from no file.
    """
    source = await store.read(sources.of, workflow_id)
    return source.path if source and await file_state(source) == "changed" else None


async def file_state(source: Source) -> FileState | None:
    """Return how the source's file compares with it, or None if it came from no file."""
    if source.path is None:
        return None
    text = await trio.to_thread.run_sync(_present_text, source.path, abandon_on_cancel=True)
    if text is None:
        return "missing"
    return "same" if text == source.text else "changed"


def _present_text(path: str) -> str | None:
    try:
        return read_text(Path(path)) if os.path.isfile(path) else None
    except InvalidInput:
        return None
