"""Stores the small JSON values that jobs pass to each other."""

from typing import Any

import msgspec

from orchestrator.store.db.rows import Transaction, as_json, column
from protocol.errors import NotFound, quoted, suggest
from protocol.values import as_id
from protocol.views import UserData


def find(db: Transaction, key: str, workflow_id: int | None, caller: int | None = None) -> UserData:
    """Return the user data with this id or name. Raises NotFound.

    Only `workflow_id` is searched, if it is given. Otherwise the workflow of the calling job,
    `caller`, is searched first, and then an id may be that of any workflow's record.
    """
    first = caller if workflow_id is None else workflow_id
    found = _records(db, "workflow_id = ? AND id = ?", first, as_id(key))
    found = found or _records(db, "workflow_id = ? AND name = ?", first, key)
    if not found and workflow_id is None:
        found = _records(db, "id = ?", as_id(key))
    if found:
        return found[0]
    names = "SELECT name FROM user_data WHERE workflow_id = ? AND name IS NOT NULL"
    remedy = suggest(
        key, column(db, names, (first,)), f"See `orch user-data list {first or 'ID'}`."
    )
    place = "" if workflow_id is None else f" in workflow {workflow_id}"
    raise NotFound(f"There is no user data {quoted(key)}{place}.{remedy}")


def of_workflow(db: Transaction, workflow_id: int) -> list[UserData]:
    return _records(db, "workflow_id = ?", workflow_id)


def replace(db: Transaction, record_id: int, data: Any, now: float) -> None:
    """Set a record's value. Its timestamp changes only if the value does."""
    sql = "UPDATE user_data SET data = :data, updated_at = :now WHERE id = :id AND data != :data"
    db.execute(sql, {"data": as_json(data), "now": now, "id": record_id})


def _records(db: Transaction, condition: str, *parameters: object) -> list[UserData]:
    sql = f"SELECT id, workflow_id, name, data FROM user_data WHERE {condition} ORDER BY id"
    return [
        UserData(record_id, workflow_id, name, msgspec.json.decode(data))
        for record_id, workflow_id, name, data in db.execute(sql, parameters)
    ]
