"""Notifications that are still to be delivered."""

from collections.abc import Iterable

from msgspec import Struct

from orchestrator.store.rows import Transaction, insert, listed, scalar, select


class Delivery(Struct, frozen=True):
    id: int
    target: str
    failures: int
    body: str


def add(db: Transaction, target: str, body: str) -> None:
    insert(db, "deliveries", target=target, body=body)


def due(db: Transaction, targets: Iterable[str], now: float, each: int) -> list[Delivery]:
    sql = "SELECT * FROM deliveries WHERE target = ? AND not_before <= ? ORDER BY id LIMIT ?"
    return [one for target in targets for one in select(db, Delivery, sql, (target, now, each))]


def next_due(db: Transaction, targets: Iterable[str]) -> float | None:
    sql = "SELECT min(not_before) FROM deliveries WHERE target IN (SELECT value FROM json_each(?))"
    when: float | None = scalar(db, sql, (listed(targets),))
    return when


def settle(db: Transaction, delivery_id: int, retry_at: float | None) -> None:
    if retry_at is None:
        db.execute("DELETE FROM deliveries WHERE id = ?", (delivery_id,))
    else:
        sql = "UPDATE deliveries SET failures = failures + 1, not_before = ? WHERE id = ?"
        db.execute(sql, (retry_at, delivery_id))


def failing(db: Transaction) -> int:
    return int(scalar(db, "SELECT count(*) FROM deliveries WHERE failures"))
