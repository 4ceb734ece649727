"""Shows, pauses and resets the health of agents and circuits."""

import time

import msgspec

from config.settings import RUNNER, SLURM, Settings
from orchestrator.operations.common.settings import effective
from orchestrator.store.agents import health
from orchestrator.store.db.database import Store
from orchestrator.store.db.named_tables import PROFILES
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph.prompting import with_profiles
from protocol.errors import InvalidInput, NotFound, quoted, suggest
from protocol.views import CircuitSettings, HealthView
from resilience.breaker import UNTIL_RESET, Circuit

_LONGEST_PAUSE_DAYS = 3_650


async def list_health(store: Store, settings: Settings) -> list[HealthView]:
    """Return the health of every known agent and circuit, sorted by name."""
    return await store.read(health_rows, settings)


def health_rows(db: Transaction, settings: Settings) -> list[HealthView]:
    known = sorted(known_circuits(db, settings).items())
    return [health.view(name, circuit, health.recent(db, name)) for name, circuit in known]


async def pause(
    store: Store, settings: Settings, name: str, seconds: float | None = None
) -> HealthView:
    """Open a circuit by hand, for that long or else until it is reset."""
    if seconds is not None and not 0 < seconds <= _LONGEST_PAUSE_DAYS * 86_400:
        raise InvalidInput(
            f"A pause lasts more than 0 seconds, and at most {_LONGEST_PAUSE_DAYS:,} days. "
            "Give no duration to pause until a reset."
        )

    def open_circuit(db: Transaction) -> HealthView:
        _check_known(db, settings, name)
        old = health.circuit(db, name)
        new = old.paused(UNTIL_RESET if seconds is None else time.time() + seconds)
        health.save(db, name, old, new)
        return health.view(name, new, health.recent(db, name))

    return await store.request(open_circuit)


async def reset(store: Store, settings: Settings, name: str) -> HealthView:
    """Close a circuit, end any pause, and clear its failures and its recent calls."""

    def close(db: Transaction) -> HealthView:
        _check_known(db, settings, name)
        old = health.circuit(db, name)
        new = Circuit(last_success_at=old.last_success_at)
        health.save_recent(db, name, health.Recent())
        health.save(db, name, old, new)
        return health.view(name, new)

    return await store.request(close)


async def settings_of(store: Store, settings: Settings, name: str) -> CircuitSettings:
    """Return the settings in effect for an agent, a profile or a named circuit."""

    def read(db: Transaction) -> CircuitSettings:
        _check_known(db, settings, name)
        if name in settings.agents:
            return CircuitSettings("agent", effective(settings)["agents"][name])
        gate = msgspec.to_builtins(with_profiles(db, settings).gate(name))
        if check := gate["health_check"]:
            check["command"] = [settings.scrubbed(word, True) for word in check["command"]]
        return CircuitSettings("profile" if PROFILES.look_up(db, name) else "circuit", gate)

    return await store.read(read)


def _check_known(db: Transaction, settings: Settings, name: str) -> None:
    known = known_circuits(db, settings)
    if name not in known and name not in (RUNNER, SLURM) and name not in health.circuits(db, name):
        remedy = suggest(name, known, "See `orch agents`.")
        raise NotFound(f"There is no agent or circuit {quoted(name)}.{remedy}")


def known_circuits(db: Transaction, settings: Settings) -> dict[str, Circuit]:
    """Return the circuits named by settings, profiles or jobs, and any others with failures."""
    stored = health.circuits(db)
    names = {*settings.agents, *settings.circuits, *PROFILES.names(db), *health.named_by_jobs(db)}
    names |= {name for name, circuit in stored.items() if circuit.has_recent_failures}
    return {name: stored.get(name, Circuit()) for name in names}
