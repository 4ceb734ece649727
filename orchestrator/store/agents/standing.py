"""Reads what keeps each profile from running now, and where its runs may go instead."""

from collections.abc import Mapping

from msgspec import Struct

from orchestrator.store.agents import health, spending
from orchestrator.store.db.named_tables import PROFILES
from orchestrator.store.db.rows import Transaction
from protocol.errors import quoted
from protocol.prompts import BudgetReached
from protocol.units import format_moment
from resilience.breaker import Circuit


class Standing(Struct, frozen=True):
    """One profile's fallbacks, in order, and in words why its runs must wait, if they must."""

    fallbacks: tuple[str, ...] = ()
    over_budget: str | None = None
    at_usage_limit: str | None = None


def of_profiles(
    db: Transaction, circuits: Mapping[str, Circuit], now: float
) -> dict[str, Standing]:
    """Return the standing of each profile, by name."""
    profiles = {one.spec.name: one.spec for one in PROFILES.every(db)}
    found = {}
    for name, profile in profiles.items():
        chain = [name]
        while (following := profiles[chain[-1]].fallback) in profiles and following not in chain:
            chain.append(following or "")
        spent = spending.reached(db, profile, now)
        limit = _usage_limit(db, name, circuits.get(name), now)
        found[name] = Standing(tuple(chain[1:]), _over_budget(spent) if spent else None, limit)
    return found


def _over_budget(spent: BudgetReached) -> str:
    if spent.daily_budget_usd and spent.cost_usd >= spent.daily_budget_usd:
        what, unit = (
            f"${spent.cost_usd:g} of its daily budget of ${spent.daily_budget_usd:g}",
            "usd",
        )
    else:
        what = f"{spent.tokens:,} of its daily budget of {spent.daily_budget_tokens:,} tokens"
        unit = "tokens"
    return (
        f"the profile {quoted(spent.profile)} has used {what}, so its runs wait until midnight. "
        f"To go on sooner, raise --daily-budget-{unit} with `orch profile edit`"
    )


def _usage_limit(db: Transaction, name: str, circuit: Circuit | None, now: float) -> str | None:
    if not (circuit and circuit.is_open(now)) or circuit.is_manual:
        return None
    if not health.recent(db, name).is_usage_limit:
        return None
    return (
        f"the circuit {name} is open until {format_moment(circuit.open_until or now)}, because its "
        f"tool has met a usage limit. To try sooner, run `orch agents reset {name}`"
    )
