"""`orch events`."""

import sys
from collections.abc import AsyncIterator

import click
import trio

from orchestrator.cli import terminal
from orchestrator.cli.door import Door, with_store, workflow_argument
from orchestrator.cli.wording import local_time
from orchestrator.operations import viewing
from orchestrator.store.database import Store
from protocol.views import Event

_POLL = 0.1


@click.command()
@workflow_argument
@click.option("--after", type=click.IntRange(0, 2**62), default=0, metavar="EVENT_ID")
@click.option("-f", "--follow", is_flag=True, help="Keep printing. With --json, a line an event.")
@with_store
async def events(door: Door, store: Store, workflow_id: int, after: int, follow: bool) -> None:
    """Show each change of status, oldest first."""
    await viewing.workflow(store, workflow_id)
    separator = "["
    async for page in _pages(store, workflow_id, after, follow):
        if not door.as_json:
            terminal.show(*map(_line, page))
        elif follow:
            terminal.show(*map(terminal.as_json, page))
        else:
            sys.stdout.write(separator + ",\n".join(map(terminal.as_json, page)))
            separator = ",\n"
        sys.stdout.flush()
    if door.as_json and not follow:
        terminal.show("[]" if separator == "[" else "]")


async def _pages(
    store: Store, workflow_id: int, after: int, follow: bool
) -> AsyncIterator[list[Event]]:
    while True:
        is_last = not follow or (await viewing.workflow(store, workflow_id)).ended_at
        while page := await viewing.list_events(store, after, workflow_id):
            after = page[-1].id
            yield page
        if is_last:
            return
        await trio.sleep(_POLL)


def _line(event: Event) -> str:
    about = event.payload
    attempt = f" (attempt {about['attempt_id']})" if about.get("attempt_id", 1) > 1 else ""
    note = f": {about['note']}" if about.get("note") else ""
    subject = f"{event.type.partition('_')[0]} {about['id']} {about['name']}"
    return f"{event.id:>6}  {local_time(event.time)}  {subject}: {about['status']}{attempt}{note}"
