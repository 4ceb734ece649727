"""`orch logs`."""

import codecs
import os
import sys

import click
import trio

from orchestrator.cli import terminal
from orchestrator.cli.door import COUNT, Door, with_store, workflow_option
from orchestrator.operations import logs, viewing
from orchestrator.store.database import Store
from protocol.status import JobStatus
from protocol.views import AttemptView, JobView

_POLL = 0.1


@click.command("logs")
@click.argument("job")
@workflow_option
@click.option("--attempt", type=COUNT, metavar="N", help="Which attempt. [default: the latest]")
@click.option("--run", "run_id", type=COUNT, metavar="N", help="Of which run.")
@click.option("--stderr", is_flag=True, help="Show stderr in place of stdout.")
@click.option("-f", "--follow", is_flag=True, help="Keep printing until the job ends.")
@click.option("-n", "--tail", type=COUNT, metavar="N", help="Begin N lines from the end.")
@click.option("--raw", is_flag=True, help="Print the bytes exactly as the job wrote them.")
@with_store
async def show_logs(
    door: Door,
    store: Store,
    job: str,
    workflow_id: int | None,
    attempt: int | None,
    run_id: int | None,
    stderr: bool,
    follow: bool,
    tail: int | None,
    raw: bool,
) -> None:
    """Print a job's output.

    JOB is an id, or a name: the latest job that has it.
    """
    found = await viewing.job(store, job, workflow_id)
    if follow:
        await _starts(store, found, attempt or found.attempt_id)
    chosen = await logs.find_attempt(store, found, attempt, run_id)
    printer = _Printer(door.as_json, raw, found, chosen)
    while True:
        path = logs.log_path(chosen, stderr)
        has_log = chosen.ended_at or os.path.exists(path)
        offset = printer.copy(path, logs.tail_offset(path, tail) if tail else 0) if has_log else 0
        while follow and not chosen.ended_at:
            await trio.sleep(_POLL)
            chosen = await logs.find_attempt(store, found, chosen.attempt_id)
            if os.path.exists(path):
                offset = printer.copy(path, offset)
        if (
            attempt
            or run_id
            or not follow
            or not await _starts(store, found, chosen.attempt_id + 1)
        ):
            break
        chosen, tail = await logs.find_attempt(store, found, chosen.attempt_id + 1), None
        terminal.complain(f"orch: attempt {chosen.attempt_id} follows")
    printer.close()


async def _starts(store: Store, job: JobView, attempt_id: int) -> bool:
    """Wait until the attempt has started, or never will."""
    while True:
        job = await viewing.job(store, f"id:{job.id}")
        has_ended = job.job_status >= JobStatus.COMPLETED
        has_run = job.started_at and (has_ended or job.job_status is JobStatus.RUNNING)
        if job.attempt_id > attempt_id or (job.attempt_id == attempt_id and has_run):
            return True
        if has_ended:
            return False
        await trio.sleep(_POLL)


class _Printer:
    """Copies a log in pieces, so that memory stays flat. As JSON it is one object with `text`."""

    def __init__(self, as_json: bool, raw: bool, job: JobView, attempt: AttemptView) -> None:
        self._as_json = as_json
        self._raw = raw and not as_json
        self._decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")
        self._opening = f'{{"id":{job.id},"attempt_id":{attempt.attempt_id},"text":"'

    def copy(self, path: str, offset: int) -> int:
        while data := logs.read_bytes(path, offset):
            offset += len(data)
            if self._raw:
                sys.stdout.buffer.write(data)
            else:
                self._write(self._decoder.decode(data))
        sys.stdout.flush()
        return offset

    def close(self) -> None:
        self._write(self._decoder.decode(b"", final=True))
        if self._as_json:
            sys.stdout.write('"}\n')

    def _write(self, text: str) -> None:
        if self._as_json:
            text, self._opening = self._opening + terminal.as_json(text)[1:-1], ""
        elif sys.stdout.isatty():
            text = terminal.harmless(text)
        sys.stdout.write(text)
