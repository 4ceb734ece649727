"""Checks and stores whole profiles inside an import's transaction."""

import time

from config.settings import SLURM, Settings
from orchestrator.operations.common.editing import Changes
from orchestrator.operations.prompts.profiles import _checked
from orchestrator.store.agents import health, spending
from orchestrator.store.db.named_tables import PROFILES
from orchestrator.store.db.rows import Transaction
from protocol.errors import InvalidInput, quoted
from protocol.prompts import PRESETS, ToolProfile


def from_fields(given: Changes) -> ToolProfile:
    """Build and check a profile. With no command, one that is named after a preset uses it."""
    if not given.get("command") and not given.get("preset") and given.get("name") in PRESETS:
        given = {**given, "preset": given["name"]}
    return _checked(given, None)


def put(db: Transaction, settings: Settings, new: ToolProfile) -> None:
    """Add a profile, or replace the one of its name."""
    if not (found := PROFILES.look_up(db, new.name)):
        if new.name in (*settings.agents, SLURM) or new.name.startswith(("runner:", "ai:")):
            raise InvalidInput(
                f"name: an agent or a circuit is called {quoted(new.name)}. Choose another."
            )
        PROFILES.add(db, new, time.time())
        return
    old = found.spec
    has_changed = (new.command, new.env, new.model) != (old.command, old.env, old.model)
    if has_changed and not health.circuit(db, new.name).is_paused(time.time()):
        health.forget(db, new.name)
    spending.announce(db, new, time.time())
    PROFILES.replace(db, new, time.time())
