"""Stores the state of circuit breakers, and when each rate limit next lets a job start."""

from datetime import UTC, datetime

from config.settings import Occasion
from orchestrator.store.db.rows import Transaction, as_json, column, insert
from protocol.views import HealthView
from resilience.breaker import Circuit


def circuits(db: Transaction, name: str | None = None) -> dict[str, Circuit]:
    """Return the stored circuits by name: all of them, or only the one named."""
    rows = db.execute(
        """SELECT tool_name, consecutive_failures, last_failure_at, last_success_at,
            circuit_open_until
        FROM agent_health WHERE :name IS NULL OR tool_name = :name""",
        {"name": name},
    )
    return {row[0]: Circuit(row[1], *map(_seconds, row[2:])) for row in rows}


def circuit(db: Transaction, name: str) -> Circuit:
    """Return the named circuit, or a fresh one if none is stored."""
    return circuits(db, name).get(name, Circuit())


def view(name: str, circuit: Circuit) -> HealthView:
    times = circuit.last_failure_at, circuit.last_success_at, circuit.open_until
    failed, succeeded, until = (datetime.fromtimestamp(t, UTC) if t else None for t in times)
    return HealthView(name, circuit.health, circuit.consecutive_failures, failed, succeeded, until)


def save(db: Transaction, name: str, old: Circuit, new: Circuit) -> None:
    """Store a circuit, and log an event if its failure count or its cooldown changed."""
    shown = view(name, new)
    times = shown.last_failure_at, shown.last_success_at, shown.circuit_open_until
    db.execute(
        "INSERT OR REPLACE INTO agent_health VALUES (?, ?, ?, ?, ?, ?)",
        (name, new.health, new.consecutive_failures, *(t and t.isoformat() for t in times)),
    )
    if (new.consecutive_failures, new.open_until) != (old.consecutive_failures, old.open_until):
        insert(
            db,
            "events",
            type="agent_health_changed",
            status=new.health,
            reason=_turning_point(old, new),
            details=as_json(shown),
        )


def forget(db: Transaction, name: str) -> None:
    """Delete a circuit's stored state."""
    db.execute("DELETE FROM agent_health WHERE tool_name = ?", (name,))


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
