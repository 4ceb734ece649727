"""Adds, lists, edits and removes AI tool profiles."""

import time
from typing import Any

import msgspec

from config.loading import SOUNDS_SECRET
from config.settings import MASK, SLURM, Settings
from orchestrator.operations.common import editing
from orchestrator.operations.common.editing import Changes
from orchestrator.operations.prompts.prompts import check_unused
from orchestrator.spec import values
from orchestrator.store.agents import health
from orchestrator.store.db.database import Store
from orchestrator.store.db.named_tables import PROFILES, Entry
from orchestrator.store.db.rows import Transaction
from protocol import patterns
from protocol.errors import InvalidInput, quoted, suggest
from protocol.prompts import MAX_VARIABLE_BYTES, PRESETS, ProfileView, ToolProfile


async def add(store: Store, settings: Settings, given: Changes) -> ProfileView:
    """Add a profile. If it has no command and is named after a preset, it uses that preset."""
    if not given.get("command") and not given.get("preset") and given.get("name") in PRESETS:
        given = {**given, "preset": given["name"]}
    profile = _checked(given, None)
    if profile.name in (*settings.agents, SLURM) or profile.name.startswith(("runner:", "ai:")):
        raise InvalidInput(
            f"name: an agent or a circuit is called {quoted(profile.name)}. Choose another."
        )
    return _view(await store.write(PROFILES.add, profile, time.time()), settings)


async def list_all(store: Store, settings: Settings) -> list[ProfileView]:
    return [_view(entry, settings) for entry in await store.read(PROFILES.every)]


async def get(store: Store, settings: Settings, key: str) -> ProfileView:
    return _view(await store.read(PROFILES.get, key), settings)


async def edit(store: Store, settings: Settings, key: str, changes: Changes) -> ProfileView:
    """Change a profile. A new command or environment resets its circuit, unless it is paused."""

    def replace(db: Transaction) -> Entry[ToolProfile]:
        old = PROFILES.get(db, key).spec
        new = _checked(changes, old)
        # Failures of the old command or environment say nothing about the new one.
        is_paused = health.circuit(db, new.name).is_paused(time.time())
        if (new.command, new.env) != (old.command, old.env) and not is_paused:
            health.forget(db, new.name)
        return PROFILES.replace(db, new, time.time())

    return _view(await store.request(replace), settings)


async def remove(store: Store, settings: Settings, key: str) -> ProfileView:
    """Remove a profile and its circuit. Raise Conflict if a schedule uses it."""

    def delete(db: Transaction) -> Entry[ToolProfile]:
        found = PROFILES.get(db, key)
        check_unused(db, "profile", found.spec.name)
        PROFILES.remove(db, found)
        health.forget(db, found.spec.name)
        return found

    return _view(await store.request(delete), settings)


def _checked(changes: Changes, old: ToolProfile | None) -> ToolProfile:
    whole = _from_preset(changes, old) | _environment(changes, old)
    profile = editing.built(ToolProfile, whole, old)
    editing.check_name(profile.name)
    if not profile.command.strip():
        raise InvalidInput(
            """A profile needs a command. Give one like 'tool "$PROMPT"', """
            f"or a preset: {', '.join(PRESETS)}."
        )
    editing.check("command", profile.command)
    editing.check("health_check", profile.health_check)
    if profile.health_check and not profile.health_check.strip():
        raise InvalidInput("health_check: it is empty. Give a shell command, or leave it out.")
    editing.check("retry_on_output", profile.retry_on_output, patterns.checked)
    if profile.retry_on_output and patterns.search(profile.retry_on_output, ""):
        raise InvalidInput("retry_on_output: it matches any output at all. Make it stricter.")
    for name, value in profile.env.items():
        editing.check("env", name, values.identifier)
        if "\0" in value or len(value.encode()) > MAX_VARIABLE_BYTES:
            raise InvalidInput(
                f"env: {name} holds a NUL, or is past {MAX_VARIABLE_BYTES:,} bytes. Use a file."
            )
    return profile


def _from_preset(changes: Changes, old: ToolProfile | None) -> dict[str, Any]:
    """Return the changes, with the values that come from a preset filled in."""
    name = changes.get("preset")
    if old and old.preset and "preset" not in changes and changes.get("command", "") is None:
        return {**changes, "command": PRESETS[old.preset].command}
    if not isinstance(name, str) or (old and old.preset == name and "command" in changes):
        return dict(changes)
    if name not in PRESETS:
        remedy = suggest(name, PRESETS, f"There are {', '.join(PRESETS)}.")
        raise InvalidInput(f"preset: there is no {quoted(name)}.{remedy}")
    keys = ("command", "retry_on_output")
    return {**changes, **{key: changes.get(key) or getattr(PRESETS[name], key) for key in keys}}


def _environment(changes: Changes, old: ToolProfile | None) -> dict[str, Any]:
    """Merge the given variables into the old ones. None removes one, and MASK keeps its value."""
    if not old or not isinstance(given := changes.get("env"), dict):
        return {}
    if new := [name for name, value in given.items() if value == MASK and name not in old.env]:
        raise InvalidInput(f"env: {quoted(new[0])} is new, and has the mask. Give it its value.")
    merged = old.env | {name: value for name, value in given.items() if value != MASK}
    return {"env": {name: value for name, value in merged.items() if value is not None}}


def _view(entry: Entry[ToolProfile], settings: Settings) -> ProfileView:
    env = {
        name: MASK if SOUNDS_SECRET.search(name) or _holds_secret(value, settings) else value
        for name, value in entry.spec.env.items()
    }
    return msgspec.convert(entry.fields() | {"env": env}, ProfileView, strict=False)


def _holds_secret(value: str, settings: Settings) -> bool:
    return settings.scrubbed(value) != value or ("://" in value and "@" in value)
