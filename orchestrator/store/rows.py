"""Reads rows as typed records."""

import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import msgspec

T = TypeVar("T")
Transaction = sqlite3.Connection
Parameters = Sequence[Any] | Mapping[str, Any]

LARGEST_ID = 2**63 - 1


def select(db: Transaction, record: type[T], sql: str, parameters: Parameters = ()) -> list[T]:
    """Fill the record's fields from the columns of the same names."""
    return [msgspec.convert(row, record, strict=False) for row in dictionaries(db, sql, parameters)]


def dictionaries(db: Transaction, sql: str, parameters: Parameters) -> Iterator[dict[str, Any]]:
    cursor = db.execute(sql, parameters)
    names = [column[0] for column in cursor.description]
    return (dict(zip(names, row, strict=True)) for row in cursor)


def column(db: Transaction, sql: str, parameters: Parameters = ()) -> list[Any]:
    return [row[0] for row in db.execute(sql, parameters)]


def scalar(db: Transaction, sql: str, parameters: Parameters = ()) -> Any:
    row = db.execute(sql, parameters).fetchone()
    return row[0] if row else None


def insert(db: Transaction, table: str, **values: Any) -> int:
    places = ", ".join("?" * len(values))
    sql = f"INSERT INTO {table} ({', '.join(values)}) VALUES ({places})"
    return db.execute(sql, list(values.values())).lastrowid or 0


def as_json(value: Any) -> str:
    return msgspec.json.encode(value).decode()


def listed(values: Iterable[Any]) -> str:
    """A parameter for `IN (SELECT value FROM json_each(?))`, which has no limit on its length."""
    return as_json(list(values))
