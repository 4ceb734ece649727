"""The `orch history`, `show` and `samples` commands."""

from collections.abc import Iterator, Sequence
from typing import Any, get_args

import click

from orchestrator.cli import options
from orchestrator.cli.context import COUNT, CliContext, attempt_options, with_store, workflow_option
from orchestrator.cli.naming import WORKFLOW_ID
from orchestrator.cli.output import terminal, wording
from orchestrator.operations.workflows import runs
from orchestrator.store.db.database import Store
from orchestrator.store.queries.runs import RunFilter
from protocol.runs import RunPage, RunStatus, RunView, Sample, Trigger
from protocol.units import format_duration, format_size


@click.command()
@click.option(
    "--status",
    "statuses",
    multiple=True,
    type=click.Choice(get_args(RunStatus), case_sensitive=False),
    help="Show only runs with this status. May be repeated.",
)
@click.option("--trigger", "triggers", multiple=True, type=click.Choice(get_args(Trigger)))
@click.option("--profile", metavar="NAME")
@click.option("--prompt", metavar="NAME")
@click.option("--schedule", metavar="NAME")
@click.option("--search", metavar="TEXT", help="Search names, commands, prompts and workspaces.")
@click.option(
    "--since", metavar="WHEN", help="Show only runs since then, such as 2h, 7d or 2026-01-31."
)
@click.option("-w", "--workflow", "workflow_id", type=WORKFLOW_ID, metavar="ID")
@click.option(
    "-n",
    "--limit",
    type=COUNT,
    metavar="N",
    help="Show at most N runs. [default: 50, or 1000 with --json]",
)
@click.option(
    "--before", type=COUNT, metavar="JOB_ID", help="Show only runs before this one, for paging."
)
@with_store
async def history(
    cli: CliContext, store: Store, since: str | None, limit: int | None, **filters: Any
) -> None:
    """List runs of every kind, newest first."""
    most = limit or (1_000 if cli.as_json else 50)
    page = await runs.history(store, RunFilter(since=runs.moment_of(since), limit=most, **filters))
    is_filtered = bool(since or any(filters.values()))
    cli.report(page.items, lambda _: _table(page, is_filtered))
    if page.next_cursor and not limit:
        terminal.complain(f"There are more. Add --before {page.next_cursor}, or raise --limit.")


@click.command()
@click.argument("job")
@workflow_option
@with_store
async def show(cli: CliContext, store: Store, job: str, workflow_id: int | None) -> None:
    """Show a run, with the command and the prompt that it used."""
    cli.report(await runs.get(store, job, workflow_id), options.key_lines)


@click.command()
@click.argument("job")
@workflow_option
@attempt_options
@with_store
async def samples(
    cli: CliContext,
    store: Store,
    job: str,
    workflow_id: int | None,
    attempt: int | None,
    run_id: int | None,
) -> None:
    """List a job's CPU and memory use over time."""
    found = await runs.get(store, job, workflow_id)
    cli.report(await runs.list_samples(store, found.id, attempt, run_id, None), _samples)


def _table(page: RunPage, is_filtered: bool) -> list[str]:
    if not page.items:
        return ["No run matches." if is_filtered else "No runs yet. Try `orch exec -- date`."]
    headings = ("ID", "STATUS", "NAME", "PROMPT", "PROFILE", "TRIGGER", "STARTED")
    usage = ("TOKENS", "COST") if any(run.tokens for run in page.items) else ()
    rows = (_row(run, bool(usage)) for run in page.items)
    optional = ("WORKSPACE", "CPU", "MEMORY", "TRIGGER", "PROMPT", "EXIT", "TOKENS", "PROFILE")
    return terminal.table((*headings, *wording.FIGURES, *usage, "WORKSPACE"), rows, optional)


def _row(run: RunView, with_usage: bool) -> Sequence[object]:
    prompt = options.abridged(run.prompt or run.prompt_text, 24)
    started = wording.local_time(run.started_at)
    about = run.id, run.status, run.name, prompt, run.profile, run.trigger, started
    tokens = run.tokens and f"{run.tokens.input + run.tokens.output:,}"
    usage = tokens, None if run.cost_usd is None else f"${run.cost_usd:.2f}"
    return *about, *wording.figures(run), *(usage if with_usage else ()), run.workspace


def _samples(found: list[Sample]) -> Iterator[str]:
    rows = [
        (
            wording.local_time(one.time),
            f"{one.cpu_percent:g}%",
            format_duration(one.cpu_secs),
            *map(format_size, (one.memory_bytes, one.stdout_offset, one.stderr_offset)),
        )
        for one in found
    ]
    if rows:
        yield from terminal.table(("TIME", "CPU", "CPU TIME", "MEMORY", "STDOUT", "STDERR"), rows)
    else:
        yield "No samples: the job has not run for long enough."
