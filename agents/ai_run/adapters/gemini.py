"""The adapter for the Gemini CLI."""

import re
import time
from pathlib import Path
from typing import Any

from msgspec import structs

from agents.ai_run.adapters.base import EventAdapter, Outcome, action, ending_of
from agents.ai_run.process import Invocation
from protocol.ai_runs import Ending

_MODES = {"read": "default", "edit": "auto_edit"}
# gemini hides the tools that it may not use, so a call of one fails as if it did not exist.
_GUARDED_TOOLS = ("write_file", "replace", "run_shell_command", "web_fetch")
# Its login, its input, its sandbox, its settings, its limit on turns, and the folder's trust.
_LASTING_EXIT_CODES = (41, 42, 44, 52, 53, 55)
# After an error from the API it exits with the HTTP status, of which only the low byte is left.
_STATUSES = {status % 256: status for status in (400, 401, 403, 404, 429, 500, 503)}
_QUOTA = re.compile(r"quota|RESOURCE_EXHAUSTED|Status: 429|exhausted your", re.IGNORECASE)
_WAIT = re.compile(r"(?:reset after|retry in|retry after) ((?:\d+(?:\.\d+)?(?:ms|[hms]))+)")
_UNIT_SECS = {"h": 3600, "m": 60, "s": 1, "ms": 0.001}


class Gemini(EventAdapter):
    _last_error = "gemini reported an error, and did not say which."
    _has_given_up = False  # Whether the last event was an error that ends the work.

    def invocation(self, prompt_file: Path) -> Invocation:
        arguments = ["gemini", "--output-format", "stream-json", "--skip-trust"]
        arguments += ["--approval-mode", _MODES[self.order.access]]
        if self.order.model:
            arguments += ["--model", self.order.model]
        if self.resumed:
            arguments += ["--resume", self.resumed.id]
        return Invocation(arguments, stdin=prompt_file)

    def has_lost_session(self) -> bool:
        return "Error resuming session" in self.stderr

    def handle(self, event: dict[str, Any]) -> None:
        match event:
            case {"type": "init", "session_id": str(id)}:
                self.begin_session(id)
            case {"type": "message", "role": "assistant", "content": str(text)}:
                self.answer += text
                self._has_given_up = False
                self.say(text)
            case {"type": "tool_use", "tool_id": id, "tool_name": name}:
                self.answer = ""  # The answer is what follows the last use of a tool.
                self.tool_uses[id] = action(name, event.get("parameters"))
                self.show_action(self.tool_uses[id])
            case {"type": "tool_result", "tool_id": id, "error": {"type": kind}}:
                is_guarded = self.tool_uses[id].split()[0] in _GUARDED_TOOLS
                if kind == "policy_violation" or (kind == "tool_not_registered" and is_guarded):
                    self.deny(self.tool_uses[id])
            case {"type": "error", "message": str(message)}:
                self._last_error = message
                self._has_given_up = event.get("severity") == "error"
                self.console.line(f"> {action('Error:', message)}")
            case {"type": "result", "status": status}:
                self.verdict = Outcome(Ending.SUCCESS)
                if status != "success" or self._has_given_up:
                    self._read_error(event.get("error") or {})
                stats = event["stats"]
                self.add_tokens(int(stats["input_tokens"]), int(stats["output_tokens"]))

    def _read_error(self, error: dict[str, Any]) -> None:
        message = str(error.get("message") or self._last_error)
        ending = Ending.USAGE_LIMIT if _QUOTA.search(message) else ending_of(message)
        self.verdict = Outcome(ending, message)

    def outcome(self, exit_code: int) -> Outcome:
        outcome = super().outcome(exit_code)
        message = outcome.message or ""
        if outcome.ending is Ending.USAGE_LIMIT or _STATUSES.get(exit_code) == 429:
            return Outcome(Ending.USAGE_LIMIT, message, _reset_time(message))
        if exit_code in _LASTING_EXIT_CODES:
            return structs.replace(outcome, ending=Ending.NEEDS_A_PERSON)
        if self.verdict and exit_code in _STATUSES:
            return structs.replace(outcome, ending=ending_of(message, _STATUSES[exit_code]))
        return outcome


def _reset_time(message: str) -> float | None:
    if not (stated := _WAIT.search(message)):
        return None
    parts = re.findall(r"([\d.]+)(ms|[hms])", stated[1])
    return time.time() + sum(float(number) * _UNIT_SECS[unit] for number, unit in parts)
