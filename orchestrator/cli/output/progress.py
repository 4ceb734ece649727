"""Shows a workflow while it runs: a live display on a terminal, and plain lines otherwise."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice
from typing import TextIO

import trio

from orchestrator.cli.output import terminal, wording
from orchestrator.operations.workflows.following import Watcher
from protocol.status import FINAL, Reason
from protocol.units import format_duration
from protocol.views import Event, WorkflowView

_MOST_SHOWN = 8
_ESTIMATE_SECS = 60  # How often plain output says the time left.
# These reasons are not failures. Each is shown as its word, in place of the status.
_ROUTINE_REASONS = wording.WORDS_FOR_REASONS | {
    Reason.AWAITING_APPROVAL: "asks",
    Reason.APPROVED: "approved",
}


@contextmanager
def open_progress(stream: TextIO, total: int | None = None) -> Iterator[Watcher]:
    """Yield a watcher that displays a workflow's progress on the stream.

    It writes from a thread, so that a slow reader never holds up the jobs. `total` is the number
    of jobs that the reader has been told of, so that any added later are announced.
    """
    is_live = stream.isatty() and os.environ.get("TERM") != "dumb"
    display = _Live(stream) if is_live else _Plain(stream, total)

    async def watcher(workflow: WorkflowView, news: list[Event]) -> None:
        if news or workflow.stalled or display.is_due():
            await trio.to_thread.run_sync(display.update, workflow, news)

    try:
        yield watcher
    finally:
        display.close()


def _line(event: Event) -> str | None:
    about = event.payload
    status, note = about["status"], about.get("note")
    if about["reason"] in _ROUTINE_REASONS:
        status = _ROUTINE_REASONS[about["reason"]]
    elif status in ("blocked", "pending"):
        return None
    elif status == "ready":
        if about["reason"] in (None, Reason.RESET, Reason.REINITIALIZED):
            return None
        status = "stopped" if about["reason"] == Reason.INTERRUPTED else "retry"
    attempt = f" (attempt {about['attempt_id']})" if about["attempt_id"] > 1 and not note else ""
    when = _clock(int(event.time.timestamp()))
    return f"{when}  {status:<10} {about['name']}{attempt}{f': {note}' if note else ''}"


@lru_cache(maxsize=1)
def _clock(second: int) -> str:
    return time.strftime("%H:%M:%S", time.localtime(second))


class _Plain:
    def __init__(self, stream: TextIO, total: int | None) -> None:
        self._stream = stream
        self._stalled: str | None = None
        self._total = total
        self._estimate_at = time.monotonic() + _ESTIMATE_SECS

    def is_due(self) -> bool:
        """Return whether it is time for another line with the time left."""
        return time.monotonic() >= self._estimate_at

    def update(self, workflow: WorkflowView, news: list[Event]) -> None:
        lines = list(filter(None, map(_line, news)))
        if self._total is not None and workflow.total > self._total:
            added = wording.plural(workflow.total - self._total, "job")
            now = _clock(int(time.time()))
            lines.append(f"{now}  {'added':<10} {added}, which makes {workflow.total:,}")
        self._total = workflow.total
        if workflow.stalled and workflow.stalled != self._stalled:
            self._stalled = workflow.stalled
            lines.append(f"{_clock(int(time.time()))}  {'stalled':<10} {workflow.stalled}")
        if self.is_due():
            self._estimate_at = time.monotonic() + _ESTIMATE_SECS
            if left := wording.time_left(workflow):
                done = f"{workflow.count(*FINAL):,}/{workflow.total:,}"
                lines.append(f"{_clock(int(time.time()))}  {'progress':<10} {done}, {left}")
        terminal.tell(self._stream, lines)

    def close(self) -> None:
        pass


class _Live:
    """Shows a progress bar and the running jobs. Failures and questions stay above them."""

    def __init__(self, stream: TextIO) -> None:
        from rich.console import Console
        from rich.live import Live

        self._console = Console(file=stream, markup=False, emoji=False, highlight=False)
        self._live = Live(console=self._console, auto_refresh=False, transient=True)
        self._running: dict[int, tuple[str, float]] = {}
        self._began = time.monotonic()
        self._drawn = 0.0
        self._live.start()

    def is_due(self) -> bool:
        return True

    def update(self, workflow: WorkflowView, news: list[Event]) -> None:
        failures, questions = [], []
        for event in news:
            about = event.payload
            self._running.pop(about["id"], None)
            if about["status"] == "running":
                self._running[about["id"]] = about["name"], event.time.timestamp()
            elif about["reason"] == Reason.AWAITING_APPROVAL:
                questions.append(_line(event))
            elif about["reason"] not in (None, *_ROUTINE_REASONS) and about["status"] != "canceled":
                failures.append(_line(event))
        for lines, style in ((failures, "yellow"), (questions, "bold")):
            if text := "\n".join(filter(None, lines)):
                self._console.print(terminal.harmless(text), style=style)
        if time.monotonic() - self._drawn > 0.15:
            self._drawn = time.monotonic()
            self._draw(workflow)

    def _draw(self, workflow: WorkflowView) -> None:
        from rich.console import Group
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        done = workflow.count(*FINAL)
        elapsed = format_duration(max(1, round(time.monotonic() - self._began)))
        if left := wording.time_left(workflow):
            elapsed += f", {left}"
        bar = Table.grid(padding=(0, 2))
        bar.add_row(
            ProgressBar(total=workflow.total, completed=done, width=24),
            Text(f"{done:,}/{workflow.total:,}  {elapsed}  {wording.counts(workflow)}"),
        )
        lines = [
            f"  {format_duration(max(1, round(time.time() - since))):>7}  {name}"
            for name, since in islice(self._running.values(), _MOST_SHOWN)
        ]
        if len(self._running) > _MOST_SHOWN:
            lines.append(f"  and {len(self._running) - _MOST_SHOWN:,} more")
        texts = (Text(terminal.harmless(line), no_wrap=True) for line in lines)
        stall = [Text(terminal.harmless(line), style="yellow") for line in wording.stall(workflow)]
        self._live.update(Group(bar, *texts, *stall), refresh=True)

    def close(self) -> None:
        self._live.stop()
