"""Streams the output of one run as it is written, across all of its attempts."""

import os
import shlex
import signal
import sys
from collections.abc import AsyncIterator, Iterator

import trio

from config.loading import LiveSettings
from orchestrator.cli.context import CliContext
from orchestrator.cli.exits import Exit
from orchestrator.cli.output import terminal
from orchestrator.cli.output.printing import Form, Printer
from orchestrator.operations.workflows import canceling, following, logs, runs, viewing
from orchestrator.operations.workflows.explaining import explain
from orchestrator.store.db.database import Store
from protocol.errors import NotFound, shortened, some
from protocol.runs import RunView
from protocol.status import ENDED, WAITING, Cause, Reason
from protocol.views import AttemptView

_POLL = 0.05
_EXPLAIN_AFTER_SECS = 1.5  # After this long in the queue, say what the run is waiting for.


async def stream(
    cli: CliContext, store: Store, settings: LiveSettings, run: RunView, raw: bool
) -> int:
    """Stream a run's output until it ends, and return the exit code. Ctrl-C kills the run."""
    relay = _Relay(cli, store, settings, run, raw)
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        async with following.attending(store, settings), trio.open_nursery() as nursery:
            nursery.start_soon(relay.kill_on, signals)
            await relay.until_it_ends()
            nursery.cancel_scope.cancel()
    ended = await runs.get(store, f"id:{run.id}")
    if cli.as_json:
        terminal.tell_json(ended)
    remarks = list(_remarks(ended))
    if ended.status != "completed" and (remarks or not await _has_only_an_exit_code(store, ended)):
        remarks.insert(0, ended.note or "it has stopped")
    if remarks:
        terminal.complain(f"orch: run {ended.id}: {ended.status}: {'; '.join(remarks)}")
    if ended.status == "completed":
        return Exit.DONE
    if relay.is_interrupted:
        return Exit.INTERRUPTED
    is_its_own = ended.cause is not Cause.LOST and 0 < (ended.exit_code or 0) < 256
    return (ended.exit_code or 0) if is_its_own else Exit.FAILED


def _remarks(run: RunView) -> Iterator[str]:
    """Yield what a person should know of an AI run, however it ended."""
    if run.fallback_from:
        yield f"the profile {run.profile} stood in for {run.fallback_from}"
    if run.denied:
        remedy = "no option of orch allows that, but the tool's own settings may"
        if run.access == "read":
            command = shlex.join(["orch", "profile", "edit", run.profile or "", "--access", "edit"])
            remedy = f"to allow edits, run `{command}`"
        yield f"it was denied {some([shortened(one, 80) for one in run.denied])}; {remedy}"
    if run.branch:
        yield f"its changes are on the branch {run.branch} (see `orch diff {run.id}`)"


async def _has_only_an_exit_code(store: Store, run: RunView) -> bool:
    """Return whether orch knows nothing about the failure beyond the run's output and exit code."""
    if run.reason is not Reason.ATTEMPT_FAILED or run.cause is not Cause.UNKNOWN:
        return False
    return not (await viewing.attempts(store, run.id))[-1].error


class _Relay:
    """Copies each attempt's logs to the terminal, and reports retries and long waits."""

    def __init__(
        self, cli: CliContext, store: Store, settings: LiveSettings, run: RunView, raw: bool
    ) -> None:
        self.is_interrupted = False
        self._streams = (cli.progress, sys.stderr)
        self._store = store
        self._settings = settings
        self._run = run
        self._is_raw = raw
        self._printers: dict[str, Printer] = {}
        self._explain_at = trio.current_time() + _EXPLAIN_AFTER_SECS

    async def kill_on(self, signals: AsyncIterator[int]) -> None:
        async for _ in signals:
            await self._kill()

    async def until_it_ends(self) -> None:
        key = f"id:{self._run.id}"
        earlier = await viewing.attempts(self._store, self._run.id)
        done = sum(one.attempt_id < self._run.attempt_id for one in earlier)
        while True:
            job = await viewing.job(self._store, key)
            is_stuck = job.job_status in WAITING and await following.is_paused(
                self._store, job.workflow_id
            )
            for attempt in (await viewing.attempts(self._store, job.id))[done:]:
                await self._copy_output(attempt)
                if attempt.ended_at:
                    done += 1
                    await self._tell_of_retry(attempt)
            if job.job_status in ENDED or is_stuck:
                return
            if job.job_status in WAITING and trio.current_time() > self._explain_at:
                self._explain_at = float("inf")
                why = await explain(self._store, self._settings.current(), key)
                terminal.complain(f"orch: run {job.id} is queued: {why.reason}")
            await trio.sleep(_POLL)

    async def _copy_output(self, attempt: AttemptView) -> None:
        """Copy new output on a thread, so a slow reader cannot block this process's supervisor."""
        raw = logs.raw_log(attempt) if self._is_raw else None
        is_combined = attempt.stdout == attempt.stderr
        paths = raw or attempt.stdout, None if is_combined else attempt.stderr
        # The job's terminal may have come or gone with a fallback profile.
        has_pty = is_combined and (await runs.get(self._store, f"id:{self._run.id}")).pty
        form = Form.RAW if self._is_raw else Form.CLEAN if has_pty else Form.RAW_IN_A_PIPE
        for path, out in zip(paths, self._streams, strict=False):
            if not (path and os.path.exists(path)):
                continue
            printer = self._printers.setdefault(path, Printer(out, form))
            try:
                await trio.to_thread.run_sync(printer.copy, path, bool(attempt.ended_at))
            except BrokenPipeError:  # As in any pipeline, stop the writer when the reader exits.
                terminal.discard(out)
                await self._kill()
            except NotFound:  # The log was removed by delete_on_success.
                continue

    async def _tell_of_retry(self, attempt: AttemptView) -> None:
        job = await viewing.job(self._store, f"id:{self._run.id}")
        if job.attempt_id > attempt.attempt_id:
            what = job.note or attempt.error or "it failed"
            terminal.complain(f"orch: attempt {attempt.attempt_id}: {what}")
            self._explain_at = trio.current_time() + 3 * _EXPLAIN_AFTER_SECS

    async def _kill(self) -> None:
        self.is_interrupted = True
        await canceling.cancel_if_going(self._store, self._run.workflow_id, self._run.id)
