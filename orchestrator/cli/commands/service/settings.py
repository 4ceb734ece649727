"""The `orch config` commands."""

import re
from collections.abc import Iterator
from typing import Any

import click

from config.loading import load_settings
from orchestrator.cli.context import CliContext, with_context
from orchestrator.cli.output.terminal import as_json
from orchestrator.operations.common import settings


@click.group("config")
def group() -> None:
    """Write, show and check the settings.

    They are read from --config, else $ORCH_CONFIG, else config.toml in the home folder.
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
