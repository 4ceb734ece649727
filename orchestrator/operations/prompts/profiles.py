"""Adds, lists, edits and removes AI tool profiles."""

import time
from typing import Any

import msgspec

from config.settings import MASK, SLURM, SOUNDS_SECRET, Settings
from orchestrator.operations.common import editing
from orchestrator.operations.common.editing import Changes
from orchestrator.operations.prompts.prompts import check_unused
from orchestrator.spec import values
from orchestrator.store.agents import health, spending
from orchestrator.store.db.database import Store
from orchestrator.store.db.named_tables import PROFILES, Entry
from orchestrator.store.db.rows import Transaction
from protocol import patterns
from protocol.errors import InvalidInput, quoted, suggest
from protocol.prompts import COMMAND_PRESETS, MAX_VARIABLE_BYTES, PRESETS, ProfileView, ToolProfile


async def add(store: Store, settings: Settings, given: Changes) -> ProfileView:
    """Add a profile. If it has no command and is named after a preset, it uses that preset."""
    return _view(await store.write(_add, settings, from_fields(given)), settings)


async def list_all(store: Store, settings: Settings) -> list[ProfileView]:
    return [_view(entry, settings) for entry in await store.read(PROFILES.every)]


async def get(store: Store, settings: Settings, key: str) -> ProfileView:
    return _view(await store.read(PROFILES.get, key), settings)


async def edit(store: Store, settings: Settings, key: str, changes: Changes) -> ProfileView:
    """Change a profile. A new command, model or environment resets its circuit, unless paused."""

    def replace(db: Transaction) -> Entry[ToolProfile]:
        return put(db, settings, _checked(changes, PROFILES.get(db, key).spec))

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


def from_fields(given: Changes) -> ToolProfile:
    """Build and check a profile. With no command, one that is named after a preset uses it."""
    if not given.get("command") and not given.get("preset") and given.get("name") in PRESETS:
        given = {**given, "preset": given["name"]}
    return _checked(given, None)


def put(db: Transaction, settings: Settings, new: ToolProfile) -> Entry[ToolProfile]:
    """Add a profile, or replace the one of its name."""
    if not (found := PROFILES.look_up(db, new.name)):
        return _add(db, settings, new)
    old = found.spec
    # Failures of the old command or environment say nothing about the new one.
    has_changed = (new.command, new.env, new.model) != (old.command, old.env, old.model)
    if has_changed and not health.circuit(db, new.name).is_paused(time.time()):
        health.forget(db, new.name)
    spending.announce(db, new, time.time())
    return PROFILES.replace(db, new, time.time())


def _add(db: Transaction, settings: Settings, new: ToolProfile) -> Entry[ToolProfile]:
    if new.name in (*settings.agents, SLURM) or new.name.startswith(("runner:", "ai:")):
        raise InvalidInput(
            f"name: an agent or a circuit is called {quoted(new.name)}. Choose another."
        )
    return PROFILES.add(db, new, time.time())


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
    for key in ("retry_on_output", "fail_on_output"):
        editing.check(key, pattern := getattr(profile, key), patterns.checked)
        if pattern and patterns.search(pattern, ""):
            raise InvalidInput(f"{key}: it matches any output at all. Make it stricter.")
    _check_tool_options(profile)
    for name, value in profile.env.items():
        editing.check("env", name, values.identifier)
        if "\0" in value or len(value.encode()) > MAX_VARIABLE_BYTES:
            raise InvalidInput(
                f"env: {name} holds a NUL, or is past {MAX_VARIABLE_BYTES:,} bytes. Use a file."
            )
    return profile


def _from_preset(changes: Changes, old: ToolProfile | None) -> dict[str, Any]:
    """Return the changes, with what follows from the preset: a tool, or a command's pattern."""
    before = msgspec.structs.asdict(old) if old else {}
    name = changes.get("preset", before.get("preset"))
    if not before.get("tool"):
        name = name or changes.get("tool")
    if not isinstance(name, str):
        return {**changes, **_without_tool(changes, old)}
    if name not in PRESETS:
        remedy = suggest(name, PRESETS, f"There are {', '.join(PRESETS)}.")
        raise InvalidInput(f"preset: there is no {quoted(name)}.{remedy}")
    if _wants_tool(changes, old, name):
        pattern = changes.get("retry_on_output", before.get("retry_on_output"))
        is_own = all(pattern != one.retry_on_output for one in COMMAND_PRESETS.values())
        tool = {"preset": name, "tool": name, "command": name, "pty": False}
        return {**changes, **tool, "retry_on_output": pattern if is_own else None}
    found = {**changes, **_without_tool(changes, old)}
    if not old or old.tool or old.preset != name:
        usual = COMMAND_PRESETS[name].retry_on_output
        own = old.retry_on_output if old and old.tool else None
        found["retry_on_output"] = changes.get("retry_on_output") or own or usual
    return found


def _wants_tool(changes: Changes, old: ToolProfile | None, preset: str) -> bool:
    """Return whether a profile with this preset is to start its tool, and not run a command."""
    if "command" in changes:
        command = changes["command"]
        if not command or command in (preset, old and old.tool):
            return True
        asks = changes.get("access") == "edit"
    elif not old or old.tool or changes.get("preset"):
        return True
    else:
        command, asks = old.command, bool(changes.get("access"))
    asks |= any(map(changes.get, ("model", "daily_budget_usd", "daily_budget_tokens")))
    return asks and command == COMMAND_PRESETS[preset].command


def _without_tool(changes: Changes, old: ToolProfile | None) -> dict[str, Any]:
    """Return the changes that clear a tool's keys. A new value for one is refused later."""
    if not (old and old.tool):
        return {"tool": None}
    kept = [key for key in ("access", "model") if changes.get(key) in (None, getattr(old, key))]
    is_only_a_name = changes.get("command", old.command) == old.command
    return dict.fromkeys(["tool", *kept, *(["command"] if is_only_a_name else [])])


def _check_tool_options(profile: ToolProfile) -> None:
    for key, is_set in (("access", profile.access != "read"), ("model", profile.model)):
        if is_set and not profile.tool:
            raise InvalidInput(
                f"{key}: this profile runs a command of its own. Put the tool's flag in that "
                "command, or give --preset and no command."
            )
    editing.check("model", profile.model, values.name)
    if profile.model and profile.model.startswith("-"):
        raise InvalidInput(f"model: {quoted(profile.model)} looks like a flag. Name a model.")
    editing.check("fallback", profile.fallback, values.name)
    if profile.fallback == profile.name:
        raise InvalidInput("fallback: a profile cannot stand in for itself. Name another.")
    if not profile.tool and (profile.daily_budget_usd or profile.daily_budget_tokens):
        raise InvalidInput(
            "A budget needs a tool that reports what it spends, and a command reports nothing. "
            "Give --preset and no command, or leave the budget out."
        )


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
