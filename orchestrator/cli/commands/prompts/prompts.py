"""The `orch prompt` commands."""

import click

from orchestrator.cli import options
from orchestrator.cli.context import CliContext, with_store
from orchestrator.cli.output import terminal
from orchestrator.cli.output.wording import local_time
from orchestrator.operations.prompts import prompts
from orchestrator.store.db.database import Store
from protocol.errors import InvalidInput
from protocol.prompts import PromptView

_text_options = options.options(
    click.argument("name"),
    click.option("--text", metavar="T", help="The prompt's text."),
    click.option("--file", metavar="F", help="Read the text from this file; - is stdin."),
)


@click.group("prompt")
def group() -> None:
    """Manage stored prompts for AI tools."""


@group.command()
@_text_options
@with_store
async def add(cli: CliContext, store: Store, name: str, text: str | None, file: str | None) -> None:
    """Add a prompt."""
    added = await prompts.add(store, {"name": name, "text": _read(text, file)})
    cli.report(added, lambda _: [f"Added the prompt {added.name}."])


@group.command("list")
@with_store
async def list_all(cli: CliContext, store: Store) -> None:
    """List the prompts."""
    cli.report(await prompts.list_all(store), _table)


@group.command()
@click.argument("name")
@with_store
async def show(cli: CliContext, store: Store, name: str) -> None:
    """Print a prompt's text."""
    found = await prompts.get(store, name)
    if cli.as_json:
        terminal.show_json(found)
    else:
        terminal.show_text(found.text)


@group.command()
@_text_options
@with_store
async def edit(
    cli: CliContext, store: Store, name: str, text: str | None, file: str | None
) -> None:
    """Replace a prompt's text. Earlier runs are not affected."""
    changed = await prompts.edit(store, name, {"text": _read(text, file)})
    cli.report(changed, lambda _: [f"Changed the prompt {changed.name}."])


@group.command()
@click.argument("name")
@with_store
async def remove(cli: CliContext, store: Store, name: str) -> None:
    """Remove a prompt. Its runs stay in the history."""
    cli.report(await prompts.remove(store, name), lambda one: [f"Removed the prompt {one.name}."])


def _read(text: str | None, file: str | None) -> str:
    if (text is None) == (file is None):
        raise InvalidInput("Give the prompt either with --text or with --file.")
    return options.read_file_or_stdin(file) if file else text or ""


def _table(found: list[PromptView]) -> list[str]:
    if not found:
        return ["No prompts yet. Add one with `orch prompt add NAME --text TEXT`."]
    rows = [(one.name, local_time(one.updated_at), options.abridged(one.text, 60)) for one in found]
    return terminal.table(("NAME", "CHANGED", "TEXT"), rows)
