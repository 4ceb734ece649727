"""Stores the notifications that are still to be delivered."""

from collections.abc import Collection

from msgspec import Struct

from orchestrator.store.db.rows import Transaction, insert, listed, scalar, select

_AMONG = "IN (SELECT value FROM json_each(?))"


class Delivery(Struct, frozen=True):
    """One notification that is waiting to be delivered to one target."""

    id: int
    target: str
    failures: int
    body: str


def add(db: Transaction, target: str, body: str) -> None:
    insert(db, "deliveries", target=target, body=body)


def due(
    db: Transaction, targets: Collection[str], now: float, each: int
) -> tuple[list[Delivery], float | None]:
    """Return up to `each` due deliveries per target, and when the next later one is due."""
    sql = "SELECT * FROM deliveries WHERE target = ? AND not_before <= ? ORDER BY id LIMIT ?"
    found = [one for target in targets for one in select(db, Delivery, sql, (target, now, each))]
    later = f"SELECT min(not_before) FROM deliveries WHERE target {_AMONG} AND not_before > ?"
    return found, scalar(db, later, (listed(targets), now))


def drop_all_but(db: Transaction, targets: Collection[str]) -> int:
    """Delete the deliveries for all other targets, and return how many there were."""
    return db.execute(
        f"DELETE FROM deliveries WHERE target NOT {_AMONG}", (listed(targets),)
    ).rowcount


def settle(db: Transaction, delivery_id: int, retry_at: float | None) -> None:
    """Schedule a failed delivery for `retry_at`, or delete the delivery if that is None."""
    if retry_at is None:
        db.execute("DELETE FROM deliveries WHERE id = ?", (delivery_id,))
    else:
        sql = "UPDATE deliveries SET failures = failures + 1, not_before = ? WHERE id = ?"
        db.execute(sql, (retry_at, delivery_id))


def failing(db: Transaction) -> int:
    """Count the waiting deliveries that have failed at least once."""
    return int(scalar(db, "SELECT count(*) FROM deliveries WHERE failures"))
