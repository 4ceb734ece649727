"""Adds, lists, edits and removes stored prompts."""

import time

import msgspec

from orchestrator.operations.common import editing
from orchestrator.operations.common.editing import Changes
from orchestrator.store import schedules
from orchestrator.store.db.database import Store
from orchestrator.store.db.named_tables import PROMPTS, Entry
from orchestrator.store.db.rows import Transaction
from protocol.errors import Conflict, quoted, some
from protocol.prompts import Prompt, PromptView, checked_size


async def add(store: Store, given: Changes) -> PromptView:
    return _view(await store.write(PROMPTS.add, from_fields(given), time.time()))


async def list_all(store: Store) -> list[PromptView]:
    return list(map(_view, await store.read(PROMPTS.every)))


async def get(store: Store, key: str) -> PromptView:
    return _view(await store.read(PROMPTS.get, key))


async def edit(store: Store, key: str, changes: Changes) -> PromptView:
    def replace(db: Transaction) -> Entry[Prompt]:
        return PROMPTS.replace(db, _checked(changes, PROMPTS.get(db, key).spec), time.time())

    return _view(await store.write(replace))


async def remove(store: Store, key: str) -> PromptView:
    def delete(db: Transaction) -> Entry[Prompt]:
        found = PROMPTS.get(db, key)
        check_unused(db, "prompt", found.spec.name)
        PROMPTS.remove(db, found)
        return found

    return _view(await store.write(delete))


def from_fields(given: Changes) -> Prompt:
    """Build and check a new prompt."""
    return _checked(given, None)


def check_unused(db: Transaction, noun: str, name: str) -> None:
    """Raise Conflict if a schedule uses this prompt or profile."""
    if users := schedules.users_of(db, noun, name):
        raise Conflict(
            f"The {noun} {quoted(name)} is used by the schedule {some(users)}. "
            "Edit or remove that first."
        )


def check_text(text: str | None) -> None:
    """Raise InvalidInput if a prompt's text is too large or otherwise invalid."""
    checked_size(text or "")
    editing.check("text", text)


def _checked(changes: Changes, old: Prompt | None) -> Prompt:
    prompt = editing.built(Prompt, changes, old)
    editing.check_name(prompt.name)
    check_text(prompt.text)
    return prompt


def _view(entry: Entry[Prompt]) -> PromptView:
    return msgspec.convert(entry.fields(), PromptView, strict=False)
