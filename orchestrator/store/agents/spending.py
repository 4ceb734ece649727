"""Counts what each profile spends in a local day, and compares that with its budgets."""

from datetime import date

from config.settings import Occasion
from orchestrator.store.db.named_tables import PROFILES
from orchestrator.store.db.rows import Transaction, as_json, insert
from protocol.ai_runs import Report
from protocol.prompts import BudgetReached, ToolProfile

_MOST_TOKENS = 2**53


def add(db: Transaction, name: str, report: Report, now: float) -> None:
    """Charge an attempt to the profile's day."""
    tokens = report.tokens.input + report.tokens.output if report.tokens else 0
    day = _day(now)
    db.execute("DELETE FROM spending WHERE profile = ? AND day != ?", (name, day))
    db.execute(
        """INSERT INTO spending (profile, day, cost_usd, tokens) VALUES (?, ?, ?, ?)
        ON CONFLICT (profile) DO UPDATE
        SET cost_usd = round(cost_usd + excluded.cost_usd, 9), tokens = tokens + excluded.tokens""",
        (name, day, max(0, report.cost_usd or 0), min(max(0, tokens), _MOST_TOKENS)),
    )
    if found := PROFILES.look_up(db, name):
        announce(db, found.spec, now)


def announce(db: Transaction, profile: ToolProfile, now: float) -> None:
    """Log an event if the profile has reached a budget, and none has said so today."""
    sql = "UPDATE spending SET is_announced = 1 WHERE profile = ? AND NOT is_announced"
    if (spent := reached(db, profile, now)) and db.execute(sql, (profile.name,)).rowcount:
        insert(db, "events", type=Occasion.BUDGET_REACHED, details=as_json(spent))


def reached(db: Transaction, profile: ToolProfile, now: float) -> BudgetReached | None:
    """Return what the profile has spent today, if that reaches one of its budgets."""
    budgets = profile.daily_budget_usd, profile.daily_budget_tokens
    if not any(budgets):
        return None
    sql = "SELECT cost_usd, tokens FROM spending WHERE profile = ? AND day = ?"
    cost, tokens = db.execute(sql, (profile.name, _day(now))).fetchone() or (0, 0)
    if any(most and used >= most for used, most in zip((cost, tokens), budgets, strict=True)):
        return BudgetReached(profile.name, _day(now), cost, tokens, *budgets)
    return None


def _day(now: float) -> str:
    return date.fromtimestamp(now).isoformat()
