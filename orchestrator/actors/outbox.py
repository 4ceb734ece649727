"""Holds a runner's outcomes until the server has them: first to be sure of them, then on disk.

Slurm signals an allocation's processes one after another. A job that is signalled first may exit,
even with 0, before its worker or its runner has heard anything. So in an allocation an outcome is
believed only after a short wait. If there is a sign of Slurm's hand in it, Slurm is asked too.
"""

import logging
import math
import time
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import trio
from msgspec import structs

from orchestrator.actors import journals
from protocol.messages import Launch, Outcome, Report
from protocol.status import Cause

log = logging.getLogger(__name__)

_SIGNAL_LAG = 0.2  # The longest that one signal takes to go round a node's processes.
_CONT_TO_TERM = 2.0
_ASK_EVERY = 1.0
_DELIVERY_SECS = 1.0
_BRIEF_JOB = 20.0
_POLL = 0.1
_OWN_DOING = (Cause.CANCELED, Cause.INTERRUPTED, Cause.TIMEOUT, Cause.OOM)


@dataclass
class _Item:
    outcome: Outcome
    output_dir: str | None
    since: float
    is_believed: bool
    entry: Path | None = None


class Outbox:
    """The outcomes that a runner's executor has seen, and the server has not committed."""

    def __init__(
        self,
        runner_id: str,
        is_ending: Callable[[], Awaitable[bool]] | None,
        on_believed: Callable[[], None],
    ) -> None:
        """`is_ending` asks Slurm whether it is ending the allocation. It is None outside one."""
        self.why_lost: str | None = None  # The error for attempts that the runner's end cuts short.
        self._runner_id = runner_id
        self._is_ending = is_ending
        self._on_believed = on_believed
        self._items: dict[int, _Item] = {}
        self._output_dirs: dict[int, str | None] = {}
        self._continued_at = -math.inf
        self._cut_at = math.inf  # What ended after this time may have been ended by Slurm.
        self._spent: list[Path] = []
        self._arrival = trio.Event()
        self._asking = trio.CancelScope()
        self._asked_at = -math.inf

    def __bool__(self) -> bool:
        return bool(self._items or self._spent)

    @property
    def is_on_disk(self) -> bool:
        """Return whether the runner could exit now and lose nothing."""
        return not self._spent and all(item.entry for item in self._items.values())

    def expect(self, launches: Iterable[Launch]) -> None:
        for launch in launches:
            self._output_dirs[launch.attempt_row_id] = launch.variables.get("ORCH_OUTPUT_DIR")

    def add(self, outcomes: Iterable[Outcome]) -> None:
        for one in outcomes:
            folder = self._output_dirs.pop(one.attempt_row_id, None)
            item = self._items[one.attempt_row_id] = _Item(one, folder, trio.current_time(), False)
            if not self._is_ending:
                self._believe(item)
        self._arrival.set()

    def note_sigcont(self) -> None:
        self._continued_at = time.time()

    def note_sigterm(self) -> None:
        """Distrust what has only just ended.

        Slurm usually sends SIGCONT to every process before any gets SIGTERM. The workers then know
        exactly which jobs were still running, and no job that had finished has to run again.
        """
        now = time.time()
        was_warned = now - self._continued_at < _CONT_TO_TERM
        self._cut_at = min(self._cut_at, now if was_warned else now - _SIGNAL_LAG)
        self._asking.cancel()

    def amended(self, report: Report) -> Report:
        """Return the executor's report with the outcomes that are believed, and no others.

        The rest are still held. A brief job's room is free meanwhile. A long one keeps it, so that
        the job that depends on it is not overtaken.
        """
        running = {key: at for key, at in report.running.items() if key not in self._items}
        ended, waiting = [], []
        for key, item in self._items.items():
            if item.is_believed:
                ended.append(item.outcome)
            elif item.outcome.ended_at - item.outcome.started_at < _BRIEF_JOB:
                waiting.append(key)
            else:
                running[key] = item.outcome.started_at
        prefetched = [*report.prefetched, *waiting]
        return structs.replace(report, running=running, prefetched=prefetched, ended=ended)

    def note_committed(self, report: Report) -> None:
        for outcome in report.ended:
            if entry := self._items.pop(outcome.attempt_row_id).entry:
                self._spent.append(entry)

    async def run_checks(self) -> None:
        """Decide on each outcome once the signal that may have caused it has had time to arrive."""
        while True:
            await self._arrival.wait()
            self._arrival = trio.Event()
            while held := [one for one in self._items.values() if not one.is_believed]:
                await trio.sleep_until(held[0].since + _SIGNAL_LAG)
                due = [one for one in held if one.since + _SIGNAL_LAG <= trio.current_time()]
                if self._cut_at == math.inf and any(one.outcome.is_in_doubt for one in due):
                    due = await self._ask()
                for item in due:
                    self._believe(item)
                self._on_believed()

    async def _ask(self) -> list[_Item]:
        """Ask Slurm, at most once a second, and return the items that its answer covers."""
        assert self._is_ending
        with self._asking:
            await trio.sleep_until(self._asked_at + _ASK_EVERY)
            covered = [one for one in self._items.values() if not one.is_believed]
            self._asked_at = trio.current_time()
            if await self._is_ending():
                self._cut_at = min(self._cut_at, time.time())
            await trio.sleep_until(covered[-1].since + _SIGNAL_LAG)
            self._asking = trio.CancelScope()
            return covered
        return []

    def _believe(self, item: _Item) -> None:
        one, item.is_believed = item.outcome, True
        is_cut = self._cut_at < math.inf and (one.is_in_doubt or one.ended_at >= self._cut_at)
        if self._is_ending and is_cut and one.cause not in _OWN_DOING:
            item.outcome = Outcome(
                *(one.attempt_row_id, one.started_at, one.ended_at, one.exit_code),
                cause=Cause.LOST,
                error=self.why_lost,
                cpu_secs=one.cpu_secs,
                peak_memory=one.peak_memory,
                stderr_tail=one.stderr_tail,
                logs=one.logs,
                report_json=one.report_json,
            )
        elif one.cause is Cause.LOST and not one.error:
            item.outcome = structs.replace(one, error=self.why_lost)

    async def run_journal(self, is_urgent: Callable[[], bool]) -> None:
        """Journal what is slow to be delivered, or everything while `is_urgent`."""
        complaint = None
        while True:
            await trio.sleep(_POLL)
            before = trio.current_time() - (0 if is_urgent() else _DELIVERY_SECS)
            for key, item in list(self._items.items()):
                is_due = item.is_believed and item.since <= before and key in self._items
                if is_due and item.output_dir and not item.entry:
                    try:
                        item.entry = await trio.to_thread.run_sync(
                            journals.write, item.output_dir, self._runner_id, item.outcome
                        )
                    except OSError as error:
                        if complaint != (complaint := error.strerror):
                            log.error("Cannot keep a result in %s: %s", item.output_dir, complaint)
                    if item.entry and key not in self._items:
                        self._spent.append(item.entry)
            if spent := list(self._spent):
                await trio.to_thread.run_sync(journals.remove, spent)
                del self._spent[: len(spent)]
