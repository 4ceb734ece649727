"""Stores the state of circuit breakers, and when each rate limit next lets a job start."""

import time
from datetime import UTC, datetime

import msgspec
from msgspec import Struct

from config.settings import Occasion
from orchestrator.store.db.rows import Transaction, as_json, column, insert, scalar
from protocol.views import HealthView
from resilience.breaker import Circuit
from resilience.window import Window

_END_PAUSE = "DELETE FROM pauses WHERE name = ?"


class Recent(Struct, frozen=True):
    """What a circuit has seen lately."""

    window: Window = Window()
    last_error: str | None = None
    workflow_id: int | None = None  # That of the last call that failed.
    is_usage_limit: bool = False  # That call met a usage limit.


def circuits(db: Transaction, name: str | None = None) -> dict[str, Circuit]:
    """Return the stored circuits by name: all of them, or only the one named."""
    rows = db.execute(
        """SELECT tool_name, consecutive_failures, last_failure_at, last_success_at,
            circuit_open_until, tool_name IN (SELECT name FROM pauses)
        FROM agent_health WHERE :name IS NULL OR tool_name = :name""",
        {"name": name},
    )
    return {
        key: Circuit(count, _seconds(failed), _seconds(succeeded), _seconds(until), bool(is_manual))
        for key, count, failed, succeeded, until, is_manual in rows
    }


def circuit(db: Transaction, name: str) -> Circuit:
    """Return the named circuit, or a fresh one if none is stored."""
    return circuits(db, name).get(name, Circuit())


def recent(db: Transaction, name: str) -> Recent:
    stored = scalar(db, "SELECT record FROM recent_calls WHERE name = ?", (name,))
    return msgspec.json.decode(stored, type=Recent) if stored else Recent()


def save_recent(db: Transaction, name: str, seen: Recent) -> None:
    db.execute("INSERT OR REPLACE INTO recent_calls VALUES (?, ?)", (name, as_json(seen)))


def view(name: str, circuit: Circuit, seen: Recent | None = None) -> HealthView:
    seen = seen or Recent()
    times = circuit.last_failure_at, circuit.last_success_at, circuit.open_until
    failed, succeeded, until = (datetime.fromtimestamp(t, UTC) if t else None for t in times)
    return HealthView(
        name,
        circuit.health,
        circuit.consecutive_failures,
        failed,
        succeeded,
        until,
        recent_calls=len(seen.window.samples),
        failure_rate=seen.window.failure_rate,
        latency_p50_ms=seen.window.latency_ms(50),
        latency_p95_ms=seen.window.latency_ms(95),
        last_error=seen.last_error,
        paused=circuit.is_paused(time.time()),
    )


def save(
    db: Transaction, name: str, old: Circuit, new: Circuit, seen: Recent | None = None
) -> None:
    """Store a circuit, and log an event if its failure count or its cooldown changed.

    `seen` is for a caller that has newer figures than the stored ones.
    """
    shown = view(name, new)
    times = shown.last_failure_at, shown.last_success_at, shown.circuit_open_until
    db.execute(
        "INSERT OR REPLACE INTO agent_health VALUES (?, ?, ?, ?, ?, ?)",
        (name, new.health, new.consecutive_failures, *(t and t.isoformat() for t in times)),
    )
    if new.is_manual != old.is_manual:
        change = "INSERT OR IGNORE INTO pauses VALUES (?)" if new.is_manual else _END_PAUSE
        db.execute(change, (name,))
    if (new.consecutive_failures, new.open_until) != (old.consecutive_failures, old.open_until):
        insert(
            db,
            "events",
            type="agent_health_changed",
            status=new.health,
            reason=_turning_point(old, new),
            details=as_json(view(name, new, seen or recent(db, name))),
        )


def forget(db: Transaction, name: str) -> None:
    """Delete a circuit's stored state."""
    db.execute("DELETE FROM agent_health WHERE tool_name = ?", (name,))
    db.execute("DELETE FROM recent_calls WHERE name = ?", (name,))
    db.execute(_END_PAUSE, (name,))


def named_by_jobs(db: Transaction) -> list[str]:
    """Return the circuit names that jobs use, except profiles, which may have been removed.

    The query skips from one distinct name to the next, and so does not read every queue.
    """
    return column(
        db,
        """WITH RECURSIVE names(name) AS (
            SELECT '' UNION ALL
            SELECT (SELECT min(circuit) FROM queues WHERE circuit > name) FROM names
            WHERE name IS NOT NULL
        )
        SELECT name FROM names
        WHERE name != '' AND NOT EXISTS (SELECT 1 FROM jobs WHERE profile = names.name)""",
    )


def paces(db: Transaction) -> dict[str, float]:
    """Return when each rate-limited circuit next lets a job start."""
    return dict(db.execute("SELECT name, next_at FROM paces"))


def save_paces(db: Transaction, changed: dict[str, float]) -> None:
    db.executemany("INSERT OR REPLACE INTO paces VALUES (?, ?)", changed.items())


def _seconds(text: str | None) -> float | None:
    return datetime.fromisoformat(text).timestamp() if text else None


def _turning_point(old: Circuit, new: Circuit) -> Occasion | None:
    """Say whether the change opened or closed the circuit. A new cooldown does neither."""
    if (old.open_until is None) == (new.open_until is None):
        return None
    return Occasion.CIRCUIT_CLOSED if new.open_until is None else Occasion.CIRCUIT_OPENED
