"""Reads rows as typed records."""

import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any, TypeVar

import msgspec

T = TypeVar("T")
Transaction = sqlite3.Connection
Parameters = Sequence[Any] | Mapping[str, Any]

LARGEST_ID = 2**63 - 1
_BATCH = 64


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


def insert_many(db: Transaction, sql: str, rows: Iterable[Sequence[Any]]) -> int:
    """`sql` has {} for its values. Return the id of the last row.

    A statement costs more than a row does, so each takes many. The sizes are few, so that their
    statements stay prepared.
    """
    last, rest = 0, iter(rows)
    while batch := list(islice(rest, _BATCH)):
        one = f"({', '.join('?' * len(batch[0]))})"
        while batch:
            size = 1 << (len(batch).bit_length() - 1)
            values = list(chain.from_iterable(batch[:size]))
            last = db.execute(sql.format(", ".join([one] * size)), values).lastrowid or 0
            del batch[:size]
    return last


def as_json(value: Any) -> str:
    return msgspec.json.encode(value).decode()


def listed(values: Iterable[Any]) -> str:
    """A parameter for `IN (SELECT value FROM json_each(?))`, which has no limit on its length."""
    return as_json(list(values))


@contextmanager
def savepoint(db: Transaction) -> Iterator[None]:
    """If the block raises, what it did is undone, and the transaction goes on."""
    db.execute("SAVEPOINT part")
    try:
        yield
    except Exception:
        if db.in_transaction:
            db.execute("ROLLBACK TO part")
        raise
    finally:
        if db.in_transaction:
            db.execute("RELEASE part")
