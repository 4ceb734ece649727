"""The adapter for Claude Code."""

import re
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from agents.ai_run.adapters.base import EventAdapter, Outcome, action, ending_of
from agents.ai_run.process import Invocation
from protocol.ai_runs import Ending, Tokens

_MODES = {"read": "default", "edit": "acceptEdits"}
_INPUT_COUNTS = ("input_tokens", "cache_creation_input_tokens", "cache_read_input_tokens")
_LASTING_ERRORS = ("authentication_failed", "billing_error", "invalid_request")
_PLAN_LIMIT = re.compile(r"You.ve hit your .*limit")
_SPENDING_LIMIT = re.compile(r"regain access on (\d{4}-\d\d-\d\d) at (\d\d:\d\d) UTC")


class Claude(EventAdapter):
    _error: str | None = None  # claude's name for the kind of the last error.
    _resets_at: float | None = None
    _has_streamed = False  # Whether the text of the current block has been shown already.

    def invocation(self, prompt_file: Path) -> Invocation:
        arguments = ["claude", "-p", "--output-format", "stream-json", "--verbose"]
        arguments += ["--include-partial-messages", "--permission-mode", _MODES[self.order.access]]
        if self.order.model:
            arguments += ["--model", self.order.model]
        if self.resumed:
            arguments += ["--resume", self.resumed.id]
        return Invocation(arguments, stdin=prompt_file)

    def has_lost_session(self) -> bool:
        return "No conversation found" in self.stderr

    def handle(self, event: dict[str, Any]) -> None:
        match event:
            case {"type": "system", "subtype": "init", "session_id": str(id)}:
                self.begin_session(id)
            case {"type": "system", "subtype": "api_retry", "error": error}:
                self.console.line(f"> Retrying after an error: {error}")
            case {"type": "system", "subtype": "permission_denied", "tool_use_id": id}:
                self.deny(self.tool_uses[id])
            case {"type": "rate_limit_event", "rate_limit_info": limit}:
                is_reached = limit["status"] == "rejected" and limit.get("resetsAt")
                self._resets_at = float(limit["resetsAt"]) if is_reached else None
            case {"type": "stream_event", "event": part}:
                self._read_part(part)
            case {"type": "assistant", "error": str(error)}:
                self._error = error
            case {"type": "assistant", "message": {"content": blocks}}:
                self._read_message(blocks)
            case {"type": "result"}:
                self.verdict = self._judge(event)
                self._read_totals(event)

    def _read_part(self, part: dict[str, Any]) -> None:
        match part:
            case {"delta": {"type": "text_delta", "text": str(text)}}:
                self._has_streamed = True
                self.say(text)
            # These counts stand if the run is stopped before its result.
            case {"type": "message_start", "message": {"usage": usage}}:
                self.add_tokens(_input_tokens(usage), 0)
            case {"type": "message_delta", "usage": {"output_tokens": int(count)}}:
                self.add_tokens(0, count)

    def _read_message(self, blocks: list[dict[str, Any]]) -> None:
        self._error = None
        for block in blocks:
            if block["type"] == "text":
                self.say("" if self._has_streamed else block["text"])
                self.console.end_line()
            elif block["type"] == "tool_use":
                self.tool_uses[block["id"]] = action(block["name"], block["input"])
                self.show_action(self.tool_uses[block["id"]])
        self._has_streamed = False

    def _read_totals(self, result: dict[str, Any]) -> None:
        for denial in result.get("permission_denials") or ():
            self.deny(action(denial["tool_name"], denial.get("tool_input")))
        if usage := result.get("usage"):
            self.tokens = Tokens(_input_tokens(usage), int(usage["output_tokens"]))
        # Unlike the tokens, the cost is that of the whole session.
        if self.session and (total := float(result["total_cost_usd"])):
            earlier = self.session.cost_usd if self.session.cost_usd <= total else 0
            self.cost_usd = (self.cost_usd or 0) + total - earlier
            self.session.cost_usd = total

    def _judge(self, result: dict[str, Any]) -> Outcome:
        if result["is_error"] is False and result["subtype"] == "success":
            self.answer = str(result.get("result") or "")
            return Outcome(Ending.SUCCESS)
        message = str(result.get("result") or " ".join(result.get("errors") or [result["subtype"]]))
        if stated := _SPENDING_LIMIT.search(message):
            moment = datetime.fromisoformat(f"{stated[1]}T{stated[2]}").replace(tzinfo=UTC)
            return Outcome(Ending.USAGE_LIMIT, message, moment.timestamp())
        if self._error in _LASTING_ERRORS or result["subtype"].startswith("error_max_"):
            return Outcome(Ending.NEEDS_A_PERSON, message)
        ending = ending_of(message, result.get("api_error_status"))
        if (
            ending is Ending.USAGE_LIMIT
            or self._error == "rate_limit"
            or _PLAN_LIMIT.match(message)
        ):
            return Outcome(Ending.USAGE_LIMIT, message, self._resets_at)
        return Outcome(ending, message)


def _input_tokens(usage: dict[str, Any]) -> int:
    return sum(int(usage.get(key) or 0) for key in _INPUT_COUNTS)
