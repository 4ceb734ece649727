"""The `orch run`, `create` and `submit` commands."""

import os
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import click
from msgspec import structs

from config.loading import LiveSettings, load_settings
from orchestrator.cli.commands.workflows.requests import (
    PATH,
    Source,
    read_request,
    source_options,
    start_options,
    warn_if_edited,
)
from orchestrator.cli.context import CliContext, slots_option, with_context, with_store
from orchestrator.cli.exits import Exit
from orchestrator.cli.naming import FILE_OR_WORKFLOW
from orchestrator.cli.output import wording
from orchestrator.operations.workflows import starting
from orchestrator.operations.workflows.checking import listable
from orchestrator.operations.workflows.starting import Submission
from orchestrator.store.db.database import Store
from protocol.errors import some
from protocol.views import Outline

file_or_id_argument = click.argument(
    "workflow", metavar="FILE|ID", type=FILE_OR_WORKFLOW, required=False
)
output_option = click.option(
    "-o",
    "--output",
    "--output-dir",
    "output",
    metavar="DIR",
    type=click.Path(),
    help="The folder for job logs. [default: output]",
)
_here_option = click.option(
    "--here", is_flag=True, help="Move a stored workflow to the current folder first."
)
_failed_option = click.option(
    "--failed", is_flag=True, help="Run a stored workflow's failed and canceled jobs again."
)


@click.command()
@file_or_id_argument
@source_options
@start_options
@slots_option
@output_option
@_here_option
@_failed_option
@click.option("--dry-run", is_flag=True, help="Check and list the jobs, but run nothing.")
@click.option(
    "--this-host", is_flag=True, help="In a Slurm allocation, run the jobs only on this host."
)
@with_context
def run(cli: CliContext, dry_run: bool, this_host: bool = False, **request: Any) -> Exit:
    """Run a workflow file or a list to completion, or resume a stored workflow.

    ID is a workflow's id, or a name, which means the latest workflow of that name.

    Inside sbatch or salloc, the jobs run on all of the allocation's nodes.

    Ctrl-C stops its jobs and leaves it resumable. A second Ctrl-C kills them at once.
    """
    settings = LiveSettings(cli.home)
    chosen, options = read_request(cli, settings.current(), **request)
    nodes = 0
    if "SLURM_JOB_ID" in os.environ and not this_host:
        from orchestrator.operations.slurm import spreading  # Lazy, to keep `run` quick.

        nodes = spreading.nodes_to_use()
    options = structs.replace(options, is_spread=bool(nodes))

    async def run_here(store: Store) -> Exit:
        from orchestrator.cli.commands.workflows import attending

        return await attending.run(cli, store, settings, chosen, options, nodes)

    if not dry_run:
        return cli.with_store(
            run_here,
            runs_jobs=not (nodes or options.inside),
            meanwhile=lambda: import_module(f"{__package__}.attending"),  # It loads the actors.
        )

    async def check_only(store: Store) -> Outline:
        await warn_if_edited(cli, store, chosen)
        return await starting.dry_run(store, settings.current(), chosen, options)

    outline = cli.with_store(check_only)
    if isinstance(chosen, Submission):
        outline = structs.replace(outline, warnings=chosen.graph.warnings)
    cli.report(listable(outline) if cli.as_json else outline, _dry_run_lines)
    return Exit.DONE


@click.command()
@click.argument("file", metavar="FILE", type=PATH, required=False)
@source_options
@output_option
@with_context
def create(cli: CliContext, file: str | None, output: str | None, **source: Any) -> None:
    """Store a workflow without starting it, and print its id."""
    settings = load_settings(cli.home)
    submission = Source(**source).submission(file, settings, output)
    created = cli.with_store(lambda store: starting.create(store, submission, settings))
    cli.report(created, lambda _: [str(created.id)])


@click.command()
@file_or_id_argument
@source_options
@start_options
@click.option(
    "--key",
    metavar="K",
    help="An idempotency key. Reusing it returns the same workflow, and refuses a different one.",
)
@slots_option
@output_option
@_here_option
@_failed_option
@with_store
async def submit(cli: CliContext, store: Store, key: str | None, **request: Any) -> None:
    """Submit a workflow to the background supervisor, and print its id."""
    from orchestrator.operations.workflows import submitting  # Lazy, to keep `run` quick.

    settings = load_settings(cli.home)
    chosen, options = read_request(cli, settings, **request)
    await warn_if_edited(cli, store, chosen)
    submitted = await submitting.submit(store, settings, chosen, options, key)
    if isinstance(chosen, Submission):
        await starting.warn_of_lost_secrets(store, chosen.submitter)
    cli.report(submitted, lambda _: [str(submitted.id)])


def _dry_run_lines(outline: Outline) -> Iterator[str]:
    for job in outline.jobs:
        after = f"  (after {some(job.depends_on)})" if job.depends_on else ""
        remark = ": ".join(filter(None, ("cached" * job.cached, job.note)))
        yield job.name + after + (f"  [{remark}]" if remark else "")
        yield from (f"    {line}" for line in job.command.strip().splitlines())
    jobs = wording.plural(len(outline.jobs), "job")
    if cached := sum(job.cached for job in outline.jobs):
        jobs += f" ({cached:,} cached)"
    yield f"\n{outline.name} can run here: {jobs}. Nothing ran."
