"""Runs the rounds of one attempt: the tool, then the check, and at the end the commit."""

import copy
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from msgspec import structs

from agents.ai_run import checks, process, progress, worktrees
from agents.ai_run.adapters import ADAPTERS
from agents.ai_run.adapters.base import KEPT_BYTES, Adapter, Outcome, sum_tokens
from agents.ai_run.console import Console
from config.syncing import make_folder
from protocol import ansi, patterns
from protocol.ai_runs import Ending, Order, Report

CARRY_ON = "You were interrupted. Carry on from where you stopped, and finish the task."
HALF_DONE = (
    "An earlier attempt at this task was interrupted, so the work may be half done. "
    "Look at the state of the folder before you change anything."
)
_LONGEST_MESSAGE = 2_000
_LONGEST_SUBJECT = 60
_MOST_DENIALS = 100
_FINAL_ENDINGS = (Ending.SUCCESS, Ending.CHECK_FAILED, Ending.NEEDS_A_PERSON)


class Driver:
    """One attempt of an AI run."""

    def __init__(
        self, order: Order, prompt: str, report_file: str | None, raw_log: str | None
    ) -> None:
        self._order = order
        self._prompt = prompt
        self._report_file = report_file
        self._result_file = os.environ.get("ORCH_RESULT_FILE")
        self._console = Console(raw_log)
        self._folder = os.getcwd()
        self._progress_file = Path(order.state_folder, "progress.json")
        self._progress = progress.Progress()
        self._saved = progress.Progress()
        self._report = Report()

    def run(self) -> int:
        """Run the attempt, and return the exit code. Raises Stopped."""
        try:
            self._write_report()
            make_folder(self._progress_file.parent, 0o700)
            self._progress = progress.load(self._progress_file)
            outcome = self._run_in_worktree() if self._order.worktree else self._run_rounds()
            self._conclude(outcome)
        except worktrees.WorktreeError as error:
            outcome = Outcome(Ending.NEEDS_A_PERSON, str(error))
        except OSError as error:
            outcome = Outcome(Ending.PASSING_ERROR, f"The run cannot go on: {error}.")
        message = outcome.message and ansi.clean(outcome.message).strip()[:_LONGEST_MESSAGE]
        with suppress(OSError):  # With a full disk, the exit code must do.
            self._update(ending=outcome.ending, message=message, resets_at=outcome.resets_at)
            if message:
                self._console.announce(message)
        return 0 if outcome.ending is Ending.SUCCESS else outcome.exit_code

    def _conclude(self, outcome: Outcome) -> None:
        """Hand over the answer, and forget a run that has nothing left to resume."""
        if outcome.ending is Ending.SUCCESS and self._result_file:
            result = Path(self._result_file)
            if self._order.tool or not result.exists():  # A command may write a result of its own.
                progress.write_json(result, self._progress.answer)
        if outcome.ending in (Ending.SUCCESS, Ending.CHECK_FAILED):
            self._progress_file.unlink(missing_ok=True)

    def _run_in_worktree(self) -> Outcome:
        worktree = worktrees.enter(self._order, self._folder)
        self._folder = str(worktree.folder)
        os.environ.update(WORKING_DIR=self._folder, PWD=self._folder)
        try:
            outcome = self._run_rounds()
        except (process.Stopped, OSError):
            with suppress(worktrees.WorktreeError, OSError):
                self._commit(worktree, None)
            raise
        self._commit(worktree, outcome.ending)
        return outcome

    def _commit(self, worktree: worktrees.Worktree, ending: Ending | None) -> None:
        words = " ".join(ansi.clean(self._prompt[:1000]).split())
        subject = words if len(words) <= _LONGEST_SUBJECT else f"{words[:_LONGEST_SUBJECT]}…"
        label = "" if ending is Ending.SUCCESS else "Unfinished: "
        message = f"{label}{subject}\n\nMade by the orch run {self._order.name}."
        left = worktrees.finish(worktree, message, ending in _FINAL_ENDINGS)
        self._update(branch=left.branch, base_commit=left.base_commit, worktree=left.path)

    def _run_rounds(self) -> Outcome:
        state, order = self._progress, self._order
        self._update(check=state.check, session_id=state.session.id if state.session else None)
        while True:
            if state.answer is None and (outcome := self._ask()).ending is not Ending.SUCCESS:
                return outcome
            if not order.check:
                return Outcome(Ending.SUCCESS)
            self._console.end_line()
            self._console.announce(f"Check {state.round} of {order.max_rounds}: {order.check}")
            state.check = checks.run_check(order.check, self._folder, state.round)
            self._update(check=state.check)
            if state.check.passed:
                return Outcome(Ending.SUCCESS)
            if state.round >= order.max_rounds:
                rounds = "1 round" if state.round == 1 else f"{state.round} rounds"
                message = f"The check still fails after {rounds}: {order.check}"
                return Outcome(Ending.CHECK_FAILED, message)
            state.round, state.answer, state.is_prompt_taken = state.round + 1, None, False
            self._save()

    def _ask(self) -> Outcome:
        """Have the tool do this round's work, in the run's session if that can be resumed."""
        state, tool = self._progress, self._order.tool
        if state.session and state.session.tool != tool:
            self._drop_session(f"The session belongs to {state.session.tool}")
        elif state.session and self._adapter().has_lost_session():
            self._drop_session(f"The session {state.session.id} is gone")
        elif tool and state.has_begun and not state.session:
            self._drop_session("There is no session to resume")
        adapter = self._adapter()
        outcome = self._run_tool(adapter)
        if outcome.ending is not Ending.SUCCESS and adapter.resumed and adapter.has_lost_session():
            self._drop_session(f"The session {adapter.resumed.id} is gone")
            outcome = self._run_tool(self._adapter())
        return outcome

    def _adapter(self) -> Adapter:
        kind = ADAPTERS[self._order.tool]
        return kind(self._order, self._folder, self._progress.session, self._console)

    def _drop_session(self, reason: str) -> None:
        self._progress.session, self._progress.is_prompt_taken = None, False
        self._progress.has_begun = True
        note = f"{reason}, so {self._order.tool or 'the command'} started afresh."
        self._console.announce(note)
        self._update(session_id=None, notes=(*self._report.notes, note))

    def _next_prompt(self) -> str:
        state = self._progress
        failure = [checks.follow_up(state.check)] if state.check and not state.check.passed else []
        if state.session:
            # A tool may drop a follow-up to which the model never responded, so that is sent again.
            return failure[0] if failure and not state.is_prompt_taken else CARRY_ON
        # A command gets its prompt byte for byte on a plain retry.
        is_half_done = state.has_begun and (self._order.tool or self._report.notes)
        return "\n\n".join([self._prompt, *(failure or ([HALF_DONE] if is_half_done else []))])

    def _run_tool(self, adapter: Adapter) -> Outcome:
        prompt_file = Path(self._order.state_folder, "prompt")
        prompt_file.write_bytes(self._next_prompt().encode())
        invocation = adapter.invocation(prompt_file)
        earlier = self._report

        def on_stdout(chunk: bytes) -> bytes | None:
            reply = adapter.read(chunk)
            self._record(adapter, earlier)
            return reply

        try:
            code = process.run(invocation, self._folder, on_stdout, adapter.read_stderr)
        except (FileNotFoundError, PermissionError) as error:
            if error.filename != (program := invocation.arguments[0]):
                raise
            remedy = "Install it, or add its folder to the job's PATH."
            message = f"{program} cannot be started: {error.strerror}. {remedy}"
            return Outcome(Ending.NEEDS_A_PERSON, message, exit_code=127)
        outcome = adapter.outcome(code)
        outcome = self._forbidden_output(adapter) or outcome
        if outcome.ending is Ending.SUCCESS:
            self._progress.answer = adapter.answer
        self._record(adapter, earlier)
        return outcome

    def _forbidden_output(self, adapter: Adapter) -> Outcome | None:
        if pattern := self._order.fail_on_output:
            for text in (ansi.clean(adapter.answer[-KEPT_BYTES:]), adapter.stderr):
                if found := patterns.search(pattern, text, re.MULTILINE):
                    line = text[text.rfind("\n", 0, found.start()) + 1 :].partition("\n")[0]
                    message = f"The output matches fail_on_output: {line}"
                    return Outcome(Ending.NEEDS_A_PERSON, message)
        return None

    def _record(self, adapter: Adapter, earlier: Report) -> None:
        """Store what the adapter has learnt, on top of the report of the earlier rounds."""
        state = self._progress
        state.session = adapter.session
        state.is_prompt_taken |= adapter.has_responded
        state.has_begun |= adapter.has_responded or not self._order.tool
        self._save()
        costs = [cost for cost in (earlier.cost_usd, adapter.cost_usd) if cost is not None]
        self._update(
            session_id=adapter.session.id if adapter.session else None,
            tokens=sum_tokens(earlier.tokens, adapter.tokens),
            cost_usd=round(sum(costs), 8) if costs else None,
            denied=tuple(dict.fromkeys([*earlier.denied, *adapter.denied]))[:_MOST_DENIALS],
        )

    def _save(self) -> None:
        if self._progress != self._saved:
            progress.write_json(self._progress_file, self._progress, is_durable=True)
            self._saved = copy.deepcopy(self._progress)

    def _update(self, **changes: Any) -> None:
        if (report := structs.replace(self._report, **changes)) != self._report:
            self._report = report
            self._write_report()

    def _write_report(self) -> None:
        if self._report_file:
            progress.write_json(Path(self._report_file), self._report)
