"""The `orch user-data` commands."""

import os
import sys

import click

from config.environment import copied_ids
from orchestrator.cli import on_runner
from orchestrator.cli.context import (
    CliContext,
    own_workflow,
    with_context,
    with_store,
    workflow_argument,
    workflow_option,
)
from orchestrator.cli.output import terminal
from orchestrator.operations.workflows import user_data
from orchestrator.store.db.database import Store
from protocol.values import MAX_VALUE_BYTES, parse_json


@click.group("user-data")
def group() -> None:
    """Get and set the JSON values that jobs pass to each other.

    KEY is an id, such as ${user_data.input.NAME} expands to. Inside a job, or with -w, it may also
    be a name.
    """


@group.command()
@click.argument("key")
@workflow_option
@click.option("--text", is_flag=True, help="Print a string without its quotes.")
@with_context
def get(cli: CliContext, key: str, workflow_id: int | None, text: bool) -> None:
    """Print a value as JSON."""
    key, caller = _own_key(key, workflow_id), own_workflow()
    if on_runner.is_here():
        data = on_runner.user_data(key, workflow_id or caller).data
    else:
        data = cli.with_store(lambda store: user_data.get(store, key, workflow_id, caller)).data
    terminal.show_value(data, as_text=text and not cli.as_json)


@group.command("set", context_settings={"ignore_unknown_options": True})
@click.argument("key")
@click.argument("value", default="-")
@workflow_option
@click.option("--text", is_flag=True, help="Store VALUE as a string, without parsing it.")
@with_context
def put(cli: CliContext, key: str, value: str, workflow_id: int | None, text: bool) -> None:
    """Store VALUE, which is parsed as JSON.

    If VALUE is omitted or is -, it is read from stdin.
    """
    given = sys.stdin.buffer.read(MAX_VALUE_BYTES + 1) if value == "-" else value.encode()
    if text:
        given = terminal.as_json(given.decode(errors="replace")).encode()
    data = parse_json(given, "the value", "To store it as a string, add --text.")
    key, caller = _own_key(key, workflow_id), own_workflow()
    if on_runner.is_here():
        stored = on_runner.set_user_data(key, workflow_id or caller, data)
    else:
        stored = cli.with_store(lambda store: user_data.put(store, key, data, workflow_id, caller))
    cli.report(stored, lambda _: [])


@group.command("list")
@workflow_argument
@with_store
async def list_all(cli: CliContext, store: Store, workflow_id: int) -> None:
    """List a workflow's values."""
    found = await user_data.list_all(store, workflow_id)
    rows = [(one.id, one.name, terminal.as_json(one.data)[:200]) for one in found]
    cli.report(found, lambda _: terminal.table(("ID", "NAME", "VALUE"), rows))


def _own_key(key: str, workflow_id: int | None) -> str:
    """In a rerun, turn the id of an original record into the id of the rerun's copy of it."""
    is_own = workflow_id in (None, own_workflow())
    return copied_ids(os.environ).get(key, key) if is_own else key
