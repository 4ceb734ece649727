"""The `orch agents actions` command."""

import click

from config.loading import LiveSettings
from orchestrator.cli.context import CliContext, with_store
from orchestrator.cli.output import terminal
from orchestrator.operations.agents.actions import list_actions
from orchestrator.operations.common import folders
from orchestrator.operations.workflows import following
from orchestrator.store.db.database import Store
from protocol.actions import ActionInfo
from protocol.errors import shortened


@click.command()
@click.argument("name")
@with_store
async def actions(cli: CliContext, store: Store, name: str) -> None:
    """List an agent's actions, and the keys of their payloads.

    Keys in brackets are optional. With --json, each action has its whole schema.
    """
    settings = LiveSettings(cli.home)
    found = await list_actions(
        store,
        settings.current(),
        name,
        folders.current_folder(),
        lambda workflow_id: following.finish(store, settings, [workflow_id]),
    )
    cli.report(found, _table)


def _table(found: list[ActionInfo]) -> list[str]:
    if not found:
        return ["It has no actions."]
    rows = [(one.name, _keys(one) or None, _summary(one) or None) for one in found]
    return terminal.table(("ACTION", "PAYLOAD", "DESCRIPTION"), rows)


def _keys(action: ActionInfo) -> str:
    properties, required = map(action.input_schema.get, ("properties", "required"))
    if not isinstance(properties, dict):
        return ""
    needed = required if isinstance(required, list) else []
    return " ".join(key if key in needed else f"[{key}]" for key in properties)


def _summary(action: ActionInfo) -> str:
    return shortened(action.description.strip().partition("\n")[0], 100)
