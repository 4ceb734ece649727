"""The `orch recover` and `orch watch` commands."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import Any

import click
import msgspec
from click.core import ParameterSource

from config.loading import LiveSettings
from orchestrator.cli import options
from orchestrator.cli.commands.recovery.triage import verdict_lines
from orchestrator.cli.commands.workflows.attending import conclude
from orchestrator.cli.context import COUNT, CliContext, with_store, workflow_argument
from orchestrator.cli.exits import Exit
from orchestrator.cli.output import terminal
from orchestrator.cli.output.progress import open_progress
from orchestrator.cli.output.wording import first_few, plural
from orchestrator.operations.recovery import ai_triage, watching
from orchestrator.operations.recovery.recovering import HOOK_TIMEOUT_SECS
from orchestrator.operations.slurm.autoscheduling import AutoSchedule
from orchestrator.store.db.database import Store
from protocol.errors import InvalidInput
from protocol.recovery import Recovery, RecoveryOptions

_multiplier = partial(click.option, type=click.FloatRange(1, 1000), default=1.5, show_default=True)
_recovery_options = options.options(
    _multiplier("--memory-multiplier", help="Scales the limit of a job that ran out of memory."),
    _multiplier("--runtime-multiplier", help="Scales the limit of a job that ran out of time."),
    click.option("--retry-unknown", is_flag=True, help="Also retry failures of unknown cause."),
    click.option(
        "--recovery-hook",
        "hook",
        metavar="CMD",
        help="Run this command before recovering, with the workflow id as its argument.",
    ),
    click.option(
        "--recovery-hook-timeout",
        "hook_timeout",
        type=options.SECONDS,
        default=HOOK_TIMEOUT_SECS,
        show_default=True,
        help="Kill the hook after this long.",
    ),
    click.option("--ai-recovery", is_flag=True, help="Let an AI triage pending_failed jobs."),
    click.option(
        "--ai-agent",
        metavar="NAME",
        default="claude",
        show_default=True,
        help="The AI tool or agent for --ai-recovery.",
    ),
    click.option("--dry-run", is_flag=True, help="Only show what would change."),
)


@click.command()
@workflow_argument
@_recovery_options
@with_store
async def recover(cli: CliContext, store: Store, workflow_id: int, **chosen: Any) -> Exit:
    """Raise the memory or time limits that jobs hit, and rerun those jobs."""
    settings, how = _parse_options(cli, recovers=True, max_retries=1, **chosen)
    return await _recover(cli, store, workflow_id, settings, how)


@click.command()
@workflow_argument
@click.option("--recover", "recovers", is_flag=True, help="Recover the workflow whenever it fails.")
@click.option(
    "--max-retries",
    type=click.IntRange(0),
    default=3,
    show_default=True,
    metavar="N",
    help="Recover at most this many times.",
)
@click.option("--auto-schedule", is_flag=True, help="Request Slurm allocations as needed.")
@click.option(
    "--auto-schedule-threshold",
    "threshold",
    type=COUNT,
    default=5,
    show_default=True,
    help="Request more allocations once this many retries are waiting.",
)
@click.option(
    "--auto-schedule-cooldown",
    "cooldown",
    type=click.IntRange(0),
    default=1800,
    show_default=True,
    help="Wait this many seconds before requesting more again.",
)
@_recovery_options
@with_store
async def watch(
    cli: CliContext,
    store: Store,
    workflow_id: int,
    auto_schedule: bool,
    threshold: int,
    cooldown: int,
    **chosen: Any,
) -> Exit:
    """Run a workflow until it succeeds or cannot be recovered any further.

    The command keeps waiting while jobs are pending_failed. Ctrl-C does not stop running jobs.
    """
    settings, how = _parse_options(cli, **chosen)
    if auto_schedule:
        how = dataclasses.replace(how, auto_schedule=AutoSchedule(threshold, cooldown))
    if chosen["dry_run"]:
        return await _recover(cli, store, workflow_id, settings, how)
    with open_progress(cli.progress) as watcher:
        tell = partial(_tell, cli)
        workflow = await watching.watch(store, settings, workflow_id, how, watcher, tell)
    return await conclude(cli, store, workflow)


def _parse_options(
    cli: CliContext,
    recovers: bool,
    max_retries: int,
    hook: str | None,
    hook_timeout: float,
    ai_recovery: bool,
    ai_agent: str,
    **given: Any,
) -> tuple[LiveSettings, watching.Watch]:
    """Build the watch options. Any option that is about recovering implies --recover."""
    settings = LiveSettings(cli.home)
    if ai_recovery:
        ai_triage.check_name(ai_agent, settings.current())
    try:
        recovery = msgspec.convert(given, RecoveryOptions)
    except msgspec.ValidationError:
        raise InvalidInput("A multiplier is a number from 1 to 1,000. Give one.") from None
    source = click.get_current_context().get_parameter_source
    recovers = recovers or any(
        source(name) is ParameterSource.COMMANDLINE for name in (*given, "max_retries", "hook")
    )
    ai = ai_agent if ai_recovery else None
    return settings, watching.Watch(
        recovery if recovers else None, max_retries, hook, ai, hook_timeout_secs=hook_timeout
    )


async def _recover(
    cli: CliContext, store: Store, workflow_id: int, settings: LiveSettings, how: watching.Watch
) -> Exit:
    done = await watching.recover_once(store, settings, workflow_id, how, partial(_tell, cli))
    steps = [f"Next:  orch wait {workflow_id}"] if done.is_going else []
    ai_fields = {"verdicts": done.verdicts, "ai_error": done.ai_error}
    whole = msgspec.structs.asdict(done.recovery) | ai_fields
    cli.report(whole, lambda _: [*_recovery(done.recovery), *steps])
    return Exit.PENDING_FAILED if done.ai_error else Exit.DONE


def _tell(cli: CliContext, news: watching.News) -> None:
    if isinstance(news, str):
        terminal.complain(news)
    elif isinstance(news, Recovery):
        terminal.tell(cli.progress, _recovery(news))
    else:
        terminal.tell(cli.progress, first_few(verdict_lines(news)))


def _recovery(done: Recovery) -> Iterator[str]:
    if done.orphans:
        yield f"{'Would clear' if done.dry_run else 'Cleared'} {plural(done.orphans, 'orphan')}."
    yield from first_few(
        [
            f"{one.name}: {', '.join(one.changes) or f'runs again ({one.cause})'}"
            for one in done.retried
        ]
    )
    yield from first_few([f"{one.name}: left alone: {one.advice}." for one in done.left_alone])
    yield f"{'Would reset' if done.dry_run else 'Reset'} {plural(len(done.retried), 'job')}."
