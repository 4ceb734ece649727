"""Exports profiles, prompts and schedules, and imports them into another home folder.

It works on the stored records, so a key that is added to one travels without a change here.
"""

import os
import shlex
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import msgspec
from msgspec import structs

from config.home import Home
from config.redacting import LEFT_OUT, Redactor
from config.settings import Settings
from orchestrator.operations.common import editing
from orchestrator.operations.prompts import profiles, prompts
from orchestrator.operations.schedules import schedules
from orchestrator.operations.service import transfer_file
from orchestrator.spec.problems import Problems
from orchestrator.store import schedules as stored_schedules
from orchestrator.store.db.database import Store
from orchestrator.store.db.named_tables import PROFILES, PROMPTS, SCHEDULES, Entry, NamedTable
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph.creating import Submitter
from protocol.errors import Conflict, InvalidInput, NotFound, quoted, some, suggest
from protocol.prompts import ToolProfile
from protocol.schedules import Schedule
from protocol.transfer import Action, Export, Import, ImportedEntry, OnConflict

Fields = dict[str, Any]

_TABLES: dict[str, NamedTable[Any]] = {
    "prompts": PROMPTS,
    "profiles": PROFILES,
    "schedules": SCHEDULES,
}
_FOLDER = "folder"  # Where a schedule without a workspace runs. It is stored beside the record.
_PATHS = (_FOLDER, "workspace", "workflow")


async def export(store: Store, settings: Settings) -> Export:
    """Return every prompt, profile and schedule, without secrets or stored environments."""

    def read(db: Transaction) -> Export:
        redactor = _redactor(db, settings)
        document: Fields = {transfer_file.VERSION_KEY: transfer_file.VERSION}
        notes: list[str] = []
        for section, table in _TABLES.items():
            document[section] = [redactor.record(_fields(db, one)) for one in table.every(db)]
            for entry in document[section]:
                notes += _left_out(table.noun, entry)
        if document["schedules"]:
            notes.append(
                "The schedules' environments are left out. Each takes the environment of "
                "`orch config import`, so set the variables that it needs before you import."
            )
        return Export(document, notes)

    return await store.read(read)


async def import_text(
    store: Store,
    settings: Settings,
    text: str,
    source: str,
    submitter: Submitter,
    on_conflict: OnConflict,
    dry_run: bool,
) -> Import:
    """Store all the entries of an exported file, or none. Schedules get `submitter`'s environment.

    Raise InvalidInput for a faulty file. Unless this is a dry run, raise Conflict if an entry
    differs from the stored one and `on_conflict` does not say which to keep.
    """
    sections = transfer_file.read(text, Problems(source))

    def apply(db: Transaction, is_dry_run: bool) -> Import:
        importer = _Importer(db, store.home, settings, submitter, on_conflict, is_dry_run)
        problems, entries = Problems(source), []
        for section, table in _TABLES.items():
            for line, given in sections[section]:
                try:
                    entries.append(importer.take(table, given))
                except (InvalidInput, NotFound, Conflict) as error:
                    problems.error(line, f"{table.noun} {quoted(given['name'])}: {error}")
            problems.raise_if_any()  # What depends on a faulty entry would only repeat its error.
        differing = [one for one in entries if one.action == "conflict"]
        if differing and not dry_run:
            named = [f"{x.kind} {quoted(x.name)} ({', '.join(x.keys)})" for x in differing]
            raise Conflict(
                f"Nothing was imported, because these differ from the stored ones: {some(named)}. "
                "Add --overwrite to replace them, or --keep-existing to leave them."
            )
        return Import(dry_run, entries, importer.notes)

    preview = await store.dry_run(apply, True)
    return preview if dry_run else await store.request(apply, False)


@dataclass
class _Importer:
    """Stores the entries of a file one by one, inside one transaction."""

    db: Transaction
    home: Home
    settings: Settings
    submitter: Submitter
    on_conflict: OnConflict
    is_dry_run: bool  # The transaction will be undone, so it may start trial runs.
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._redactor = _redactor(self.db, self.settings)

    def take(self, table: NamedTable[Any], given: Fields) -> ImportedEntry:
        name = given["name"]
        old = table.look_up(self.db, name)
        before = _fields(self.db, old) if old else {}
        wanted = self._with_secrets(table.noun, given, before)
        if wanted == before:
            return ImportedEntry(table.noun, name, "same")
        spec, folder = _parsed(table, wanted, old.spec if old else None)
        after = _without_defaults(spec)
        if isinstance(spec, Schedule) and not spec.workspace:
            after[_FOLDER] = folder = folder or before.get(_FOLDER) or self.submitter.folder
        keys = [key for key in after | before if after.get(key) != before.get(key)] if old else []

        action: Action = "change" if old else "add"
        if old and not keys:
            action = "same"
        elif old and self.on_conflict == "keep":
            action = "keep"
        elif isinstance(spec, Schedule) and spec.at != before.get("at") and _has_passed(spec.at):
            action = "skip"
            self.notes.append(f"The schedule {quoted(name)} was for {spec.at}, which has passed.")
        else:
            self._store(table, spec, old, folder)
            action = "conflict" if old and self.on_conflict == "refuse" else action
        return ImportedEntry(table.noun, name, action, keys)

    def _with_secrets(self, noun: str, given: Fields, stored: Fields) -> Fields:
        """Fill in what was left out from the stored entry. A missing variable only gets a note."""
        filled: Fields = _filled(given, stored, stored and self._redactor.record(stored))
        if isinstance(env := filled.get("env"), dict):
            filled["env"] = {name: value for name, value in env.items() if value != LEFT_OUT}
            self.notes += _left_out(noun, {"name": given["name"], "env": env})
        if places := list(_redacted_places(filled)):
            raise InvalidInput(
                f"{some(places)}: a secret was left out. Replace {LEFT_OUT} in the file with its "
                "value or, in a command, with a variable."
            )
        return filled

    def _store(
        self, table: NamedTable[Any], spec: Any, old: Entry[Any] | None, folder: str | None
    ) -> None:
        if isinstance(spec, Schedule):
            if folder and not spec.workspace and not os.path.isdir(folder):
                raise InvalidInput(
                    f"folder: {folder} is missing. Create it, name another in the file, or remove "
                    "the key to use the current folder."
                )
            submitter = structs.replace(self.submitter, folder=folder or self.submitter.folder)
            schedules.put(self.db, self.home, self.settings, spec, submitter, self.is_dry_run)
        elif isinstance(spec, ToolProfile):
            profiles.put(self.db, self.settings, spec)
        else:
            (table.replace if old else table.add)(self.db, spec, time.time())


def _parsed(table: NamedTable[Any], given: Fields, old: Any) -> tuple[Any, str | None]:
    """Return the record that an entry describes, and the folder if it names one."""
    is_schedule = table is SCHEDULES
    known = (*table.record.__struct_encode_fields__, *([_FOLDER] if is_schedule else []))
    for key in given:
        if key not in known:
            remedy = suggest(key, known, "If a newer orch wrote the file, upgrade this one.")
            raise InvalidInput(f"there is no key {quoted(key)}.{remedy}")
    if table is PROFILES:
        return profiles.from_fields(given), None
    if table is PROMPTS:
        return prompts.from_fields(given), None
    paths = {k: os.path.expanduser(v) for k, v in given.items() if k in _PATHS and type(v) is str}
    fields = given | paths
    folder = fields.pop(_FOLDER, None)
    if folder is not None and not (isinstance(folder, str) and os.path.isabs(folder)):
        raise InvalidInput("folder: it must be a full path. Correct it, or remove the key.")
    spec = editing.built(Schedule, fields)
    spec = structs.replace(spec, timezone=spec.timezone or (old and old.timezone))
    return schedules.zoned(spec), folder


def _has_passed(at: str | None) -> bool:
    try:
        moment = datetime.fromisoformat(at or "")
    except ValueError:
        return False  # It is HH:MM, or else storing it will say what is wrong.
    return moment.tzinfo is not None and moment.timestamp() <= time.time()


def _without_defaults(spec: msgspec.Struct) -> Fields:
    """Return a record's keys that do not have their defaults, with its name first."""
    whole: Fields = msgspec.json.decode(msgspec.json.encode(spec))
    defaults = {
        one.encode_name: one.default_factory() if callable(one.default_factory) else one.default
        for one in structs.fields(spec)
    }
    own = {
        k: v
        for k, v in whole.items()
        if (list(defaults[k]) if type(defaults[k]) is tuple else defaults[k]) != v
    }
    return {"name": whole["name"], **own}


def _fields(db: Transaction, entry: Entry[Any]) -> Fields:
    fields = _without_defaults(entry.spec)
    if isinstance(entry.spec, Schedule) and not entry.spec.workspace:
        fields[_FOLDER] = stored_schedules.submitter(db, entry.id).folder
    return fields


def _redactor(db: Transaction, settings: Settings) -> Redactor:
    """Return a redactor that knows the secrets in every environment at hand."""
    kept = (stored_schedules.submitter(db, one.id).environment or {} for one in SCHEDULES.every(db))
    return Redactor(settings, [os.environ, *kept, *(one.spec.env for one in PROFILES.every(db))])


def _filled(given: Any, stored: Any, redacted: Any) -> Any:
    """Put back each stored value that the file holds with its secret left out."""
    if isinstance(given, dict):
        if not isinstance(stored, dict):
            stored = redacted = {}
        return {k: _filled(v, stored.get(k), redacted.get(k)) for k, v in given.items()}
    if given == LEFT_OUT and isinstance(stored, str):
        return stored
    return stored if given == redacted and any(_redacted_places(given, "value")) else given


def _redacted_places(value: Any, place: str = "") -> Iterator[str]:
    """Yield the place of each value from which a secret was left out."""
    if isinstance(value, str) and LEFT_OUT in value:
        yield place
    elif isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _redacted_places(inner, f"{place}.{key}" if place else str(key))


def _left_out(noun: str, entry: Fields) -> Iterator[str]:
    """Say what is missing from an entry, and how to supply it."""
    owner = f"the {noun} {quoted(entry['name'])}"
    for place in _redacted_places(entry):
        if (variable := place.removeprefix("env.")) != place:
            command = shlex.join(
                ["orch", noun, "edit", entry["name"], "--env", f"{variable}=VALUE"]
            )
            yield f"{variable} of {owner} is left out. Once it is imported, run: {command}"
        else:
            yield f"A secret in {place} of {owner} is left out. Replace {LEFT_OUT} in the file."
