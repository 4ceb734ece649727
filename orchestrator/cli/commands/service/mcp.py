"""The `orch mcp` command."""

import click

from config.loading import LiveSettings
from orchestrator.cli.context import CliContext, with_store
from orchestrator.cli.naming import WORKFLOW_ID
from orchestrator.store.db.authors import author
from orchestrator.store.db.database import Store


@click.command()
@click.option(
    "--triage",
    "only",
    type=WORKFLOW_ID,
    metavar="ID",
    help="Offer only the triage tools, for this workflow.",
)
@click.option("--by", default="mcp", help="The name to record as the author of verdicts.")
@with_store
async def mcp(cli: CliContext, store: Store, only: int | None, by: str) -> None:
    """Run an MCP server on stdin and stdout."""
    from orchestrator.mcp.server import run_mcp_server  # The SDK takes a second to import.

    author.set(f"mcp:{by}")
    await run_mcp_server(store, LiveSettings(cli.home), only, by)
