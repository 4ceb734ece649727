"""Streams the output of one run as it is written, across all of its attempts."""

import os
import signal
import sys
from collections.abc import AsyncIterator

import trio

from config.loading import LiveSettings
from orchestrator.actors.planner.planner import Duty
from orchestrator.actors.supervisor import open_supervisor
from orchestrator.cli.context import CliContext
from orchestrator.cli.exits import Exit
from orchestrator.cli.output import terminal
from orchestrator.cli.output.printing import Form, Printer
from orchestrator.operations.workflows import canceling, following, runs, viewing
from orchestrator.operations.workflows.explaining import explain
from orchestrator.store.db.database import Store
from protocol.errors import NotFound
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
        async with open_supervisor(store, settings, Duty.ATTENDED), trio.open_nursery() as nursery:
            nursery.start_soon(relay.kill_on, signals)
            await relay.until_it_ends()
            nursery.cancel_scope.cancel()
    ended = await runs.get(store, f"id:{run.id}")
    if cli.as_json:
        terminal.tell(sys.stdout, [terminal.as_json(ended)])
    if ended.status == "completed":
        return Exit.DONE
    if not await _has_only_an_exit_code(store, ended):
        terminal.complain(f"orch: run {ended.id}: {ended.status}: {ended.note or 'it has stopped'}")
    if relay.is_interrupted:
        return Exit.INTERRUPTED
    is_its_own = ended.cause is not Cause.LOST and 0 < (ended.exit_code or 0) < 256
    return (ended.exit_code or 0) if is_its_own else Exit.FAILED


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
        self._form = Form.RAW if raw else Form.CLEAN if run.pty else Form.RAW_IN_A_PIPE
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
        paths = dict.fromkeys((attempt.stdout, attempt.stderr))
        for path, out in zip(paths, self._streams, strict=False):
            if not (path and os.path.exists(path)):
                continue
            printer = self._printers.setdefault(path, Printer(out, self._form))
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
            terminal.complain(f"orch: attempt {attempt.attempt_id}: {job.note or 'it failed'}")
            self._explain_at = trio.current_time() + 3 * _EXPLAIN_AFTER_SECS

    async def _kill(self) -> None:
        self.is_interrupted = True
        await canceling.cancel_if_going(self._store, self._run.workflow_id, self._run.id)
