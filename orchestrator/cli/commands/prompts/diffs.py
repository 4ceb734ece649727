"""The `orch diff` command."""

import re
import sys
from collections.abc import Iterator

import click

from orchestrator.cli.context import CliContext, with_store, workflow_option
from orchestrator.cli.output.wording import plural
from orchestrator.operations.prompts import diffs
from orchestrator.store.db.database import Store
from protocol.worktrees import Diff


@click.command()
@click.argument("job")
@workflow_option
@click.option("--stat", is_flag=True, help="List only the files, with their counts of lines.")
@with_store
async def diff(
    cli: CliContext, store: Store, job: str, workflow_id: int | None, stat: bool
) -> None:
    """Show what a run has changed in its worktree, even while it runs.

    JOB is an id or a name. In a pipe or a file, the output is a patch that `git apply` takes.
    """
    if stat or cli.as_json or sys.stdout.isatty():
        cli.report(await diffs.diff(store, job, workflow_id, stat), _describe)
    else:
        sys.stdout.buffer.write(await diffs.patch(store, job, workflow_id))


def _describe(found: Diff) -> Iterator[str]:
    if not found.files:
        yield f"Job {found.job_id} has no changes."
    elif found.patch is not None:
        yield _visible(found.patch.replace("\r\n", "\n").removesuffix("\n"))
    else:
        for file in found.files:
            lines = "binary" if file.added is None else f"+{file.added} -{file.deleted}"
            name = f"{file.renamed_from} => {file.path}" if file.renamed_from else file.path
            yield f"{lines:13} " + _visible(name).replace("\n", "\\n")
        where = f", on {found.branch}" if found.branch else ""
        yield f"{plural(len(found.files), 'file')} changed since {found.base_commit[:12]}{where}."


def _visible(text: str) -> str:
    """Spell out escapes and carriage returns, since dropping them would hide part of a change."""
    return re.sub("[\x1b\r\x80-\x9f]", lambda m: ascii(m[0])[1:-1], text)
