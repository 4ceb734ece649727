"""The `orch token` commands."""

from typing import get_args

import click

from config.token import ensure_token
from orchestrator.cli import on_runner
from orchestrator.cli.context import CliContext, with_context, with_store
from orchestrator.cli.output import terminal
from orchestrator.cli.output.wording import local_time
from orchestrator.operations.service import tokens
from orchestrator.store.db.database import Store
from protocol.access import MAIN, Scope, TokenView
from protocol.errors import InvalidInput


@click.group(invoke_without_command=True)
@with_context
def token(cli: CliContext) -> None:
    """Print the main token for the HTTP API, or manage tokens that can do less."""
    on_runner.refuse("token")
    if click.get_current_context().invoked_subcommand is None:
        cli.report({"token": ensure_token(cli.home)}, lambda found: [found["token"]])


@token.command()
@click.argument("name")
@click.option(
    "--scope",
    required=True,
    type=click.Choice(get_args(Scope)),
    help="read sees health, metrics, statuses and events. trigger can also fire schedules. "
    "runner can only be a runner. admin can do everything.",
)
@click.option("--expires", metavar="DURATION", help="Its lifetime, such as 90d. [default: no end]")
@with_store
async def create(
    cli: CliContext, store: Store, name: str, scope: Scope, expires: str | None
) -> None:
    """Create a token, and print it. It cannot be shown again."""
    cli.report(await tokens.create(store, name, scope, expires), lambda new: [new.token])


@token.command("list")
@with_store
async def list_all(cli: CliContext, store: Store) -> None:
    """List the named tokens and the dashboard sessions, without their secrets."""
    cli.report(await tokens.list_all(store), _table)


@token.command()
@click.argument("name", required=False)
@click.option("--sessions", is_flag=True, help="End every dashboard session.")
@with_store
async def revoke(cli: CliContext, store: Store, name: str | None, sessions: bool) -> None:
    """End a token or a dashboard session at once, on open connections too."""
    if sessions == (name is not None):
        raise InvalidInput("Give either a name from `orch token list`, or --sessions.")
    if name is None:
        ended = await tokens.revoke_sessions(store)
        return cli.report({"revoked": ended}, lambda _: ["Revoked every dashboard session."])
    cli.report(await tokens.revoke(store, name), lambda one: [f"Revoked {one.name}."])


@token.command()
@click.argument("name", default=MAIN)
@click.option("--expires", metavar="DURATION", help="Its new lifetime. [default: as before]")
@with_store
async def rotate(cli: CliContext, store: Store, name: str, expires: str | None) -> None:
    """Replace a token, and print the new one. The old one stops working at once.

    Without NAME, this replaces the main token, which also ends every dashboard session.
    """
    cli.report(await tokens.rotate(store, name, expires), lambda new: [new.token])


def _table(found: list[TokenView]) -> list[str]:
    if not found:
        return ["There are no named tokens. Make one with `orch token create NAME --scope read`."]
    rows = [
        (
            one.name,
            one.scope,
            "expired" if one.expired else local_time(one.expires_at) or "never",
            one.created_by,
        )
        for one in found
    ]
    return terminal.table(("NAME", "SCOPE", "EXPIRES", "CREATED BY"), rows)
