"""The `orch config` commands."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
from msgspec import structs

from config.loading import load_settings
from orchestrator.cli.context import CliContext, with_context
from orchestrator.cli.exits import Exit
from orchestrator.cli.output import terminal
from orchestrator.cli.output.terminal import as_json
from orchestrator.operations.common import settings
from orchestrator.operations.common.folders import as_named
from protocol.transfer import Import, OnConflict

_DONE = {"add": "added", "change": "changed", "keep": "kept", "skip": "skipped"}
_TO_DO = {"add": "would add", "change": "would change", "keep": "would keep", "skip": "would skip"}
_EITHER = {"same": "unchanged", "conflict": "differs"}


@click.group("config")
def group() -> None:
    """Write, show and check the settings, and move profiles, prompts and schedules.

    The settings are read from --config, else $ORCH_CONFIG, else config.toml in the home folder.
    """


@group.command()
@click.option("--force", is_flag=True, help="Overwrite an existing file.")
@with_context
def init(cli: CliContext, force: bool) -> None:
    """Write a settings file with the defaults and some examples."""
    path = settings.write_template(cli.home, force)
    cli.report({"path": str(path)}, lambda _: [f"Wrote {path}"])


@group.command()
@with_context
def show(cli: CliContext) -> None:
    """Print the values in effect, with secrets masked."""
    cli.report(settings.effective(load_settings(cli.home)), _toml)


@group.command()
@with_context
def check(cli: CliContext) -> None:
    """Check the settings and list every problem."""
    load_settings(cli.home, strict=True)
    path = cli.home.settings_file
    verdict = f"{path} is valid." if path.exists() else f"There is no {path}: the defaults apply."
    cli.report({"path": str(path), "exists": path.exists(), "valid": True}, lambda _: [verdict])


@group.command()
@click.argument("file", default="-")
@click.option("--force", is_flag=True, help="Overwrite an existing file.")
@with_context
def export(cli: CliContext, file: str, force: bool) -> None:
    """Write the profiles, prompts and schedules to a file, or to stdout.

    Secrets and the schedules' environments are left out. The file is YAML, unless its name ends in
    .json.
    """
    # Imported late, so that the other commands of this group start without the store.
    from orchestrator.operations.service import transfer, transfer_file

    found = cli.with_store(lambda store: transfer.export(store, load_settings(cli.home)))
    if file != "-":
        transfer_file.write(Path(file), found, force)
        counts = {section: len(found.document[section]) for section in transfer_file.SECTIONS}
        told = ", ".join(f"{section}: {count:,}" for section, count in counts.items())
        written = {"path": as_named(file), **counts, "left_out": found.left_out}
        cli.report(written, lambda _: [f"Wrote {file} ({told})."])
    elif cli.as_json:
        terminal.show_json(found.document)
    else:  # As UTF-8 whatever the locale, because that is how it is read back.
        sys.stdout.buffer.write(transfer_file.as_yaml(found).encode())
    terminal.complain(*found.left_out)


@group.command("import")
@click.argument("file")
@click.option("--dry-run", is_flag=True, help="Show what would change, and store nothing.")
@click.option("--overwrite", is_flag=True, help="Replace stored entries that differ.")
@click.option("--keep-existing", is_flag=True, help="Leave stored entries that differ.")
@with_context
def import_file(
    cli: CliContext, file: str, dry_run: bool, overwrite: bool, keep_existing: bool
) -> Exit:
    """Add the profiles, prompts and schedules of an exported file; - is stdin.

    It stores all of them or none, and removes nothing. Schedules get the current environment.
    """
    from orchestrator.cli.options import read_file_or_stdin
    from orchestrator.cli.output.wording import no_supervisor
    from orchestrator.operations.daemons import supervisor
    from orchestrator.operations.service import transfer
    from orchestrator.operations.workflows.starting import submitter_here
    from orchestrator.store.db.database import Store

    if overwrite and keep_existing:
        raise click.UsageError("Give --overwrite or --keep-existing, not both.")
    choice: OnConflict = "overwrite" if overwrite else "keep" if keep_existing else "refuse"
    text, source = read_file_or_stdin(file), "stdin" if file == "-" else file
    current = load_settings(cli.home)
    here = structs.replace(submitter_here(current), folder=as_named())

    async def apply(store: Store) -> tuple[Import, bool]:
        done = await transfer.import_text(store, current, text, source, here, choice, dry_run)
        return done, (await supervisor.status(store)).running

    done, is_supervised = cli.with_store(apply)
    cli.report(done, _imported)
    adds_schedules = any((one.kind, one.action) == ("schedule", "add") for one in done.entries)
    if adds_schedules and not (dry_run or is_supervised):
        terminal.complain(no_supervisor("no schedule will fire"))
    if any(one.action == "conflict" for one in done.entries):
        terminal.complain("Entries differ, so the import needs --overwrite or --keep-existing.")
        return Exit.BAD_INPUT
    return Exit.DONE


def _imported(done: Import) -> list[str]:
    words = (_TO_DO if done.dry_run else _DONE) | _EITHER
    rows = [(one.kind, one.name, words[one.action], ", ".join(one.keys)) for one in done.entries]
    if not rows:
        return ["The file has no entries."]
    return [*terminal.table(("KIND", "NAME", "RESULT", "DIFFERS IN"), rows), *done.notes]


def _toml(table: dict[str, Any], path: tuple[str, ...] = ()) -> Iterator[str]:
    tables = {k: v for k, v in table.items() if isinstance(v, dict) and len(path) < 2}
    own = {k: v for k, v in table.items() if k not in tables and v not in (None, [], {})}
    if own and path:
        yield f"[{'.'.join(map(_key, path))}]"
    if own:
        yield from (f"{_key(key)} = {_value(value)}" for key, value in own.items())
        yield ""
    for key, inner in tables.items():
        yield from _toml(inner, (*path, key))


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else as_json(key)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{_key(k)} = {_value(v)}" for k, v in value.items() if v is not None)
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return as_json(value)
