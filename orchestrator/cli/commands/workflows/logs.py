"""The `orch logs` command."""

import os
import sys

import click
import trio

from orchestrator import log_files
from orchestrator.cli.context import COUNT, CliContext, attempt_options, with_store, workflow_option
from orchestrator.cli.output import terminal
from orchestrator.cli.output.printing import Form, Printer
from orchestrator.operations.workflows import logs, runs, viewing
from orchestrator.store.db.database import Store
from protocol.status import ENDED, JobStatus
from protocol.views import AttemptView, JobView

_POLL = 0.1


@click.command("logs")
@click.argument("job")
@workflow_option
@attempt_options
@click.option("--stderr", is_flag=True, help="Show stderr in place of stdout.")
@click.option("-f", "--follow", is_flag=True, help="Keep printing until the job ends.")
@click.option("-n", "--tail", type=COUNT, metavar="N", help="Begin N lines from the end.")
@click.option("--raw", is_flag=True, help="Print the exact bytes, or an AI tool's own stream.")
@click.option(
    "--clean",
    is_flag=True,
    help="Drop escape sequences and redrawn lines, as for a job with a pty.",
)
@with_store
async def show_logs(
    cli: CliContext,
    store: Store,
    job: str,
    workflow_id: int | None,
    attempt: int | None,
    run_id: int | None,
    stderr: bool,
    follow: bool,
    tail: int | None,
    raw: bool,
    clean: bool,
) -> None:
    """Print a job's output.

    JOB is an id or a name. A name means the latest job with that name.
    """
    found = await viewing.job(store, job, workflow_id)
    if follow:
        await _wait_for_attempt(store, found, attempt or found.attempt_id)
    chosen = await logs.find_attempt(store, found, attempt, run_id)
    is_clean = clean or (await runs.get(store, f"id:{found.id}")).pty
    form = Form.RAW if raw else Form.CLEAN if is_clean else Form.TEXT
    opening = f'{{"id":{found.id},"attempt_id":{chosen.attempt_id},"text":"' * cli.as_json

    def path_of(attempt: AttemptView) -> str:
        return (raw and not stderr and logs.raw_log(attempt)) or logs.log_path(attempt, stderr)

    while True:
        path = path_of(chosen)
        has_log = chosen.ended_at or os.path.exists(path)
        # tail_offset raises NotFound if the log has been deleted.
        offset = log_files.tail_offset(path, tail or 0) if has_log else 0
        printer = Printer(sys.stdout, form, offset if tail else 0, cli.as_json)
        sys.stdout.write(opening)
        while True:
            is_last = bool(chosen.ended_at) or not follow
            if raw and not stderr:  # A tool's stream appears only once its attempt has begun.
                path = logs.raw_log(chosen) or path
            if os.path.exists(path):
                printer.copy(path, is_last)
            if is_last:
                break
            await trio.sleep(_POLL)
            chosen = await logs.find_attempt(store, found, chosen.attempt_id)
        goes_on = follow and not (attempt or run_id)
        if not (goes_on and await _wait_for_attempt(store, found, chosen.attempt_id + 1)):
            break
        chosen = await logs.find_attempt(store, found, chosen.attempt_id + 1)
        tail, opening = None, ""
        terminal.complain(f"orch: attempt {chosen.attempt_id} follows")
    sys.stdout.write('"}\n' * cli.as_json)
    if not (stderr or cli.as_json) and logs.has_only_stderr(chosen):
        terminal.complain(f"orch: its stdout is empty. See `orch logs {found.id} --stderr`.")


async def _wait_for_attempt(store: Store, job: JobView, attempt_id: int) -> bool:
    """Wait until the attempt starts and return True, or return False if it never will."""
    while True:
        job = await viewing.job(store, f"id:{job.id}")
        has_ended = job.job_status in ENDED
        has_run = job.started_at and (has_ended or job.job_status is JobStatus.RUNNING)
        if job.attempt_id > attempt_id or (job.attempt_id == attempt_id and has_run):
            return True
        if has_ended:
            return False
        await trio.sleep(_POLL)
