"""SQL helpers that read rows as typed records and insert rows."""

import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain, islice, repeat
from types import NoneType
from typing import Any, TypeVar

import msgspec

T = TypeVar("T")
Transaction = sqlite3.Connection
Parameters = Sequence[Any] | Mapping[str, Any]

LARGEST_ID = 2**63 - 1
_BATCH = 64

# These change nothing that is stored. Without them, binding such a value takes four times as long.
sqlite3.register_adapter(bool, int)
sqlite3.register_adapter(NoneType, {None: None}.get)


def select(db: Transaction, record: type[T], sql: str, parameters: Parameters = ()) -> list[T]:
    """Run a query and return one record per row, matching columns to fields by name."""
    return [msgspec.convert(row, record, strict=False) for row in dictionaries(db, sql, parameters)]


def dictionaries(db: Transaction, sql: str, parameters: Parameters) -> Iterator[dict[str, Any]]:
    """Run a query and yield each row as a dict, keyed by column name."""
    cursor = db.execute(sql, parameters)
    names = [column[0] for column in cursor.description]
    return map(dict, map(zip, repeat(names), cursor))


def column(db: Transaction, sql: str, parameters: Parameters = ()) -> list[Any]:
    """Run a query and return the first value of every row."""
    return [row[0] for row in db.execute(sql, parameters)]


def scalar(db: Transaction, sql: str, parameters: Parameters = ()) -> Any:
    """Run a query and return the first value of its first row, or None if there is no row."""
    row = db.execute(sql, parameters).fetchone()
    return row[0] if row else None


def insert(db: Transaction, table: str, **values: Any) -> int:
    """Insert one row, and return its id."""
    places = ", ".join("?" * len(values))
    sql = f"INSERT INTO {table} ({', '.join(values)}) VALUES ({places})"
    return db.execute(sql, list(values.values())).lastrowid or 0


def insert_many(db: Transaction, sql: str, rows: Iterable[Sequence[Any]]) -> int:
    """Insert rows in batches, and return the id of the last. `sql` has {} in place of values.

    A statement costs more than a row does, so each inserts many. Batch sizes are powers of two, so
    that there are few distinct statements and they stay prepared.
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


def comparable(value: Any) -> bytes:
    """Encode a value for comparing. Unlike `==`, this tells 1, 1.0 and True apart."""
    return msgspec.json.encode(value, order="sorted")


def listed(values: Iterable[Any]) -> str:
    """Encode values for `IN (SELECT value FROM json_each(?))`, which has no length limit."""
    return as_json(list(values))


@contextmanager
def savepoint(db: Transaction) -> Iterator[None]:
    """Roll back the block's changes if it raises, and keep the outer transaction open."""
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
