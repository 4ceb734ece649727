"""The `orch agents` commands."""

import click

from config.loading import load_settings
from orchestrator.cli import options
from orchestrator.cli.commands.agents.actions import actions
from orchestrator.cli.context import (
    CliContext,
    with_context,
    with_store,
)
from orchestrator.cli.output import terminal
from orchestrator.cli.output.wording import local_time
from orchestrator.operations.agents import circuits
from orchestrator.store.db.database import Store
from protocol.views import HealthView
from resilience.breaker import UNTIL_RESET


@click.group("agents", invoke_without_command=True)
@with_context
def health(cli: CliContext) -> None:
    """Show the health of each agent and circuit."""
    if click.get_current_context().invoked_subcommand is None:
        settings = load_settings(cli.home)
        cli.report(cli.with_store(lambda store: circuits.list_health(store, settings)), _health)


health.add_command(actions)


@health.command()
@click.argument("name")
@with_store
async def reset(cli: CliContext, store: Store, name: str) -> None:
    """Close a circuit, end its pause and clear its failures."""
    cli.report(
        await circuits.reset(store, load_settings(cli.home), name), lambda one: _health([one])
    )


@health.command()
@click.argument("name")
@click.option(
    "--for", "seconds", type=options.SECONDS, help="How long, such as 10m. [default: until a reset]"
)
@with_store
async def pause(cli: CliContext, store: Store, name: str, seconds: float | None) -> None:
    """Open a circuit by hand.

    Its jobs wait or fall back, and calls that are running go on. `orch agents reset` ends it.
    """
    paused = await circuits.pause(store, load_settings(cli.home), name, seconds)
    cli.report(paused, lambda one: _health([one]))


def _health(found: list[HealthView]) -> list[str]:
    rows = [
        (
            one.agent_id,
            "paused" if one.paused else one.health,
            one.consecutive_failures,
            *map(local_time, (one.last_failure_at, one.last_success_at)),
            _open_until(one),
            one.recent_calls,
            None if one.failure_rate is None else f"{one.failure_rate:.0%}",
            *(
                None if ms is None else f"{ms:,.0f} ms"
                for ms in (one.latency_p50_ms, one.latency_p95_ms)
            ),
            one.last_error and " ".join(one.last_error.split())[:80],
        )
        for one in found
    ]
    headings = ("NAME", "HEALTH", "FAILURES", "LAST FAILURE", "LAST SUCCESS", "OPEN UNTIL")
    optional = ("LAST SUCCESS", "LAST FAILURE", "P95", "P50", "FAILED", "CALLS")
    return terminal.table(
        (*headings, "CALLS", "FAILED", "P50", "P95", "LAST ERROR"), rows, optional
    )


def _open_until(one: HealthView) -> str | None:
    until = one.circuit_open_until
    return "a reset" if until and until.timestamp() == UNTIL_RESET else local_time(until)
