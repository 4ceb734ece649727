"""The `orch events` command."""

import sys
from collections.abc import AsyncIterator
from typing import Any

import click
import trio

from orchestrator.cli.context import CliContext, optional_workflow_argument, run, with_context
from orchestrator.cli.output import terminal
from orchestrator.cli.output.wording import local_time
from orchestrator.operations.workflows import viewing
from orchestrator.store.db.database import Store
from protocol.errors import InvalidInput
from protocol.views import Event

_POLL = 0.1


@click.command()
@optional_workflow_argument
@click.option(
    "--after",
    type=click.IntRange(0, 10**18 - 1),
    default=0,
    metavar="EVENT_ID",
    help="Show only events after this one.",
)
@click.option(
    "-f",
    "--follow",
    is_flag=True,
    help="Keep printing new events. With --json, print one per line.",
)
@click.option("--url", help="Follow this server's websocket, reconnecting automatically.")
@with_context
def events(
    cli: CliContext, workflow_id: int | None, after: int, follow: bool, url: str | None
) -> None:
    """Show status changes, oldest first, for one workflow or for all."""
    if url is None:
        return cli.with_store(lambda store: _local(cli, store, workflow_id, after, follow))
    if not follow:
        raise InvalidInput("--url follows a websocket. Add --follow.")
    from orchestrator.cli.commands.workflows.remote_events import follow_remote

    def show(event: Event) -> None:
        terminal.show(terminal.as_json(event) if cli.as_json else _line(event))
        sys.stdout.flush()

    run(lambda: follow_remote(url, cli.home, after, workflow_id, show))


async def _local(
    cli: CliContext, store: Store, workflow_id: int | None, after: int, follow: bool
) -> None:
    separator = "["
    async for page in _pages(store, workflow_id, after, follow):
        if not cli.as_json:
            terminal.show(*map(_line, page))
        elif follow:
            terminal.show(*map(terminal.as_json, page))
        else:
            sys.stdout.write(separator + ",\n".join(map(terminal.as_json, page)))
            separator = ",\n"
        sys.stdout.flush()
    if cli.as_json and not follow:
        terminal.show("[]" if separator == "[" else "]")


async def _pages(
    store: Store, workflow_id: int | None, after: int, follow: bool
) -> AsyncIterator[list[Event]]:
    while True:
        has_ended = workflow_id is not None and (await viewing.counts(store, workflow_id)).ended_at
        while page := await viewing.list_events(store, after, workflow_id):
            after = page[-1].id
            yield page
        if has_ended or not follow:
            return
        await trio.sleep(_POLL)


def _line(event: Event) -> str:
    by = f" (by {event.payload['by']})" if "by" in event.payload else ""
    return f"{event.id:>6}  {local_time(event.time)}  {_describe(event.type, event.payload)}{by}"


def _describe(kind: str, about: dict[str, Any]) -> str:
    if kind == "agent_health_changed":
        return f"circuit {about['agent_id']}: {about['health']}"
    if "workflow_id" not in about and "name" in about:
        return f"{kind.partition('_')[0]} {about['name']}: {about['status']}"
    if kind == "change_made":
        return str(about["action"])
    if kind == "events_pruned":
        return f"some events up to {about['pruned_through']} have been pruned"
    attempt = f" (attempt {about['attempt_id']})" if about.get("attempt_id", 1) > 1 else ""
    note = f": {about['note']}" if about.get("note") else ""
    subject = f"{kind.partition('_')[0]} {about['id']} {about['name']}"
    return f"{subject}: {about['status']}{attempt}{note}"
