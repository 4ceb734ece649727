"""Stores the records that are looked up by name: prompts, profiles and schedules."""

from typing import Any, Generic, TypeVar

import msgspec
from msgspec import Struct

from orchestrator.store.db.rows import Transaction, as_json, column, insert, scalar
from protocol.errors import Conflict, NotFound, quoted, suggest
from protocol.prompts import PRESETS, Prompt, ToolProfile
from protocol.schedules import Schedule
from protocol.values import as_id

T = TypeVar("T", Prompt, ToolProfile, Schedule)


class Entry(Struct, Generic[T], frozen=True):
    """A stored record, with its id and its timestamps."""

    id: int
    created_at: float
    updated_at: float
    spec: T

    def fields(self) -> dict[str, Any]:
        """Return the record's fields with its id and timestamps, for building a view."""
        own = {"id": self.id, "created_at": self.created_at, "updated_at": self.updated_at}
        return msgspec.structs.asdict(self.spec) | own


class NamedTable(Struct, Generic[T], frozen=True):
    """A table of records with unique names. Every change is logged as an event."""

    noun: str
    record: type[T]

    def every(self, db: Transaction) -> list[Entry[T]]:
        """Return all entries, sorted by name."""
        return self._entries(db, "1")

    def look_up(self, db: Transaction, name: str) -> Entry[T] | None:
        return next(iter(self._entries(db, "name = ?", name)), None)

    def get(self, db: Transaction, key: str) -> Entry[T]:
        """Return the entry with this name or, failing that, this id. Raises NotFound."""
        for found in self._entries(db, "name = ?", key) or self._entries(db, "id = ?", as_id(key)):
            return found
        remedy = suggest(key, self.names(db), f"See `orch {self.noun} list`.")
        if self.record is ToolProfile and key in PRESETS:
            remedy = f" Make it from its preset: orch profile add {key}"
        raise NotFound(f"There is no {self.noun} {quoted(key)}.{remedy}")

    def names(self, db: Transaction) -> list[str]:
        return column(db, f"SELECT name FROM {self.noun}s")

    def add(self, db: Transaction, spec: T, now: float) -> Entry[T]:
        """Store a new record, or raise Conflict if its name is taken."""
        if scalar(db, f"SELECT 1 FROM {self.noun}s WHERE name = ?", (spec.name,)):
            raise Conflict(
                f"The {self.noun} {quoted(spec.name)} exists already. "
                f"Change it with `orch {self.noun} edit`, or choose another name."
            )
        times = {"created_at": now, "updated_at": now}
        insert(db, f"{self.noun}s", name=spec.name, spec=as_json(spec), **times)
        return self._announced(db, spec.name, "added")

    def replace(self, db: Transaction, spec: T, now: float) -> Entry[T]:
        """Overwrite the record that has the same name."""
        sql = f"UPDATE {self.noun}s SET spec = ?, updated_at = ? WHERE name = ?"
        db.execute(sql, (as_json(spec), now, spec.name))
        return self._announced(db, spec.name, "edited")

    def remove(self, db: Transaction, entry: Entry[T]) -> None:
        self.announce(db, entry, "removed")
        db.execute(f"DELETE FROM {self.noun}s WHERE id = ?", (entry.id,))

    def announce(self, db: Transaction, entry: Entry[T], status: str) -> None:
        """Log an event that says that the entry has changed."""
        details = as_json({"id": entry.id, "name": entry.spec.name, "status": status})
        insert(db, "events", type=f"{self.noun}_updated", status=status, details=details)

    def _announced(self, db: Transaction, name: str, status: str) -> Entry[T]:
        self.announce(db, entry := self.get(db, name), status)
        return entry

    def _entries(self, db: Transaction, condition: str, *parameters: object) -> list[Entry[T]]:
        sql = f"""SELECT id, created_at, updated_at, spec FROM {self.noun}s
            WHERE {condition} ORDER BY name"""
        return [
            Entry(number, created, updated, msgspec.json.decode(spec, type=self.record))
            for number, created, updated, spec in db.execute(sql, parameters)
        ]


PROMPTS = NamedTable("prompt", Prompt)
PROFILES = NamedTable("profile", ToolProfile)
SCHEDULES = NamedTable("schedule", Schedule)
