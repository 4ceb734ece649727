"""The `orch profile` commands."""

from collections.abc import Sequence
from typing import Any, get_args

import click

from config.loading import load_settings
from orchestrator.cli import options
from orchestrator.cli.context import COUNT, CliContext, with_context, with_store
from orchestrator.cli.output import terminal
from orchestrator.operations.prompts import profiles
from orchestrator.store.db.database import Store
from protocol.ai_runs import Access
from protocol.errors import InvalidInput, quoted
from protocol.prompts import PRESETS, ToolProfile

_options = options.options(
    click.argument("name"),
    click.option(
        "--command", metavar="CMD", help='A shell command that reads "$PROMPT" or $PROMPT_FILE.'
    ),
    click.option(
        "--preset", type=click.Choice(list(PRESETS)), help="Start from a built-in preset."
    ),
    click.option(
        "--access",
        type=click.Choice(get_args(Access)),
        help="Whether a preset's tool may edit files. [default: read]",
    ),
    click.option("--model", metavar="NAME", help="The model that a preset's tool uses."),
    click.option(
        "--fallback", metavar="PROFILE", help="The profile to use while this one's circuit is open."
    ),
    click.option(
        "--daily-budget-usd",
        type=float,
        metavar="USD",
        help="Hold further runs once a day's runs have cost this much.",
    ),
    click.option(
        "--daily-budget-tokens",
        type=click.IntRange(1),
        metavar="N",
        help="Hold further runs once a day's runs have used this many tokens.",
    ),
    click.option("--pty/--no-pty", default=None, help="Run its command in a pseudo-terminal."),
    options.limit_options,
    click.option(
        "--env", multiple=True, metavar="K=V", help="Set an environment variable. May be repeated."
    ),
    click.option(
        "--max-attempts", type=COUNT, metavar="N", help="Maximum attempts, including the first."
    ),
    click.option(
        "--initial-backoff-ms",
        type=click.IntRange(0),
        metavar="MS",
        help="Delay before the first retry. [default: 1000]",
    ),
    click.option(
        "--retry-on-output", metavar="REGEX", help="Treat matching output as a usage limit."
    ),
    click.option("--fail-on-output", metavar="REGEX", help="Treat matching output as a failure."),
    click.option(
        "--max-concurrency", type=COUNT, metavar="N", help="Maximum simultaneous runs. [default: 4]"
    ),
    click.option(
        "--cooldown",
        "cooldown_secs",
        type=options.SECONDS,
        help="How long its circuit stays open. [default: 10]",
    ),
    click.option(
        "--failure-rate",
        type=float,
        metavar="SHARE",
        help="Open its circuit when this share of recent runs fails, such as 0.5.",
    ),
    click.option(
        "--window", type=COUNT, metavar="N", help="How many runs count as recent. [default: 20]"
    ),
    click.option(
        "--health-check", metavar="CMD", help="A shell command that tests its open circuit."
    ),
)


@click.group("profile")
def group() -> None:
    """Manage AI tool profiles.

    A profile says how to start an AI tool, and sets its timeouts, retries and concurrency.
    """


@group.command()
@_options
@with_store
async def add(cli: CliContext, store: Store, env: Sequence[str], **chosen: Any) -> None:
    """Add a profile.

    If NAME is the name of a preset, no options are needed.
    """
    given = options.given(ToolProfile, env=_variables(env) or None, **chosen)
    added = await profiles.add(store, load_settings(cli.home), given)
    step = f"Next:  orch exec --profile {options.command_of([added.name, '--text', 'Say hello'])}"
    cli.report(added, lambda _: [f"Added the profile {added.name}: {_describe_tool(added)}", step])
    await _warn_of_unused_options(cli, store, added)


@group.command("list")
@with_store
async def list_all(cli: CliContext, store: Store) -> None:
    """List the profiles."""
    none = ["No profiles yet. Add one with `orch profile add`; see `orch profile presets`."]
    found = await profiles.list_all(store, load_settings(cli.home))
    cli.report(found, lambda _: _table(found) if found else none)


@group.command()
@with_context
def presets(cli: CliContext) -> None:
    """List the built-in presets for known AI tools."""
    cli.report(list(PRESETS.values()), _table)


@group.command()
@click.argument("name")
@with_store
async def show(cli: CliContext, store: Store, name: str) -> None:
    """Show a profile, with secrets masked."""
    cli.report(await profiles.get(store, load_settings(cli.home), name), options.key_lines)


@group.command()
@_options
@options.unset_option
@click.option("--unset-env", multiple=True, metavar="K", help="Remove an environment variable.")
@with_store
async def edit(
    cli: CliContext,
    store: Store,
    name: str,
    env: Sequence[str],
    unset_env: Sequence[str],
    **chosen: Any,
) -> None:
    """Change a profile.

    Only the given options change. Earlier runs are not affected.
    """
    variables = dict.fromkeys(unset_env) | _variables(env)
    changes = options.something(options.given(ToolProfile, env=variables or None, **chosen))
    changed = await profiles.edit(store, load_settings(cli.home), name, changes)
    cli.report(changed, options.key_lines)
    await _warn_of_unused_options(cli, store, changed)


@group.command()
@click.argument("name")
@with_store
async def remove(cli: CliContext, store: Store, name: str) -> None:
    """Remove a profile. Its runs stay in the history."""
    removed = await profiles.remove(store, load_settings(cli.home), name)
    cli.report(removed, lambda _: [f"Removed the profile {removed.name}."])


async def _warn_of_unused_options(cli: CliContext, store: Store, profile: ToolProfile) -> None:
    """Say which of the profile's options have no effect as things stand."""
    names = [one.name for one in await profiles.list_all(store, load_settings(cli.home))]
    if profile.fallback and profile.fallback not in names:
        terminal.complain(f"There is no profile {quoted(profile.fallback)} yet to fall back to.")
    if profile.daily_budget_usd and profile.tool in ("codex", "gemini"):
        terminal.complain(f"{profile.tool} reports no cost. Use --daily-budget-tokens.")


def _describe_tool(profile: ToolProfile) -> str:
    if not profile.tool:
        return profile.command
    model = f" and the model {profile.model}" if profile.model else ""
    return f"{profile.tool}, with {profile.access} access{model}"


def _variables(pairs: Sequence[str]) -> dict[str, str]:
    if not all("=" in pair for pair in pairs):
        raise InvalidInput("--env: a variable has no value. Write it like MODEL=large.")
    return dict(pair.split("=", 1) for pair in pairs)


def _table(found: Sequence[ToolProfile]) -> list[str]:
    rows = [(p.name, "yes" if p.pty else "no", p.max_concurrency, _describe_tool(p)) for p in found]
    return terminal.table(("NAME", "PTY", "AT ONCE", "COMMAND"), rows)
