"""The adapter for codex."""

import re
from contextlib import suppress
from datetime import date, datetime
from pathlib import Path
from typing import Any

from agents.ai_run.adapters.base import EventAdapter, Outcome, action, ending_of
from agents.ai_run.process import Invocation
from protocol.ai_runs import Ending, Tokens

_SANDBOXES = {"read": "read-only", "edit": "workspace-write"}
_STATUS = re.compile(r"status:? (\d{3})\b")
_RESET = re.compile(r"[Tt]ry again at (?:(\w{3} \d+)\w\w, (\d{4}) )?(\d+:\d\d [AP]M)")


class Codex(EventAdapter):
    def invocation(self, prompt_file: Path) -> Invocation:
        arguments = ["codex", "exec", "--json", "--skip-git-repo-check"]
        arguments += ["--sandbox", _SANDBOXES[self.order.access]]
        if self.order.model:
            arguments += ["--model", self.order.model]
        if self.resumed:
            arguments += ["resume", self.resumed.id]
        return Invocation([*arguments, "-"], stdin=prompt_file)

    def has_lost_session(self) -> bool:
        return "thread/resume failed" in self.stderr

    def handle(self, event: dict[str, Any]) -> None:
        match event:
            case {"type": "thread.started", "thread_id": str(id)}:
                self.begin_session(id)
            case {"type": "item.started", "item": item} if described := _action(item):
                self.show_action(described)
            case {"type": "item.completed", "item": {"type": "agent_message", "text": str(text)}}:
                self.answer = text
                self.say(text)
                self.console.end_line()
            case {"type": "item.completed", "item": item} if _is_denied(item):
                self.deny(_action(item))
            case {"type": "error", "message": message}:
                self.console.line(f"> {action('Error:', message)}")
            case {"type": "turn.failed", "error": {"message": str(message)}}:
                status = _STATUS.search(message)
                ending = ending_of(message, int(status[1]) if status else None)
                self.verdict = Outcome(ending, message, _reset_time(message))
            case {"type": "turn.completed"}:
                self.verdict = Outcome(Ending.SUCCESS)
                self._count(event["usage"])

    def outcome(self, exit_code: int) -> Outcome:
        # If its settings say never to ask for approval, codex has no event for a refused edit.
        if "patch rejected" in self.stderr and not self.denied:
            self.deny("edit")
        return super().outcome(exit_code)

    def _count(self, usage: dict[str, Any]) -> None:
        """Count what this run used. codex states the totals of the whole session."""
        total = Tokens(int(usage["input_tokens"]), int(usage["output_tokens"]))
        earlier = self.session.tokens if self.session else Tokens()
        if earlier.input > total.input or earlier.output > total.output:
            earlier = Tokens()
        self.add_tokens(total.input - earlier.input, total.output - earlier.output)
        if self.session:
            self.session.tokens = total


def _action(item: dict[str, Any]) -> str:
    match item["type"]:
        case "file_change":
            return action("edit", ", ".join(change["path"] for change in item["changes"]))
        case "command_execution":
            return action("run", item)
        case "mcp_tool_call":
            return action(f"{item['server']}.{item['tool']}", item.get("arguments"))
        case "web_search":
            return action("search", item)
    return ""


def _is_denied(item: dict[str, Any]) -> bool:
    if item.get("status") == "failed":
        output = item.get("aggregated_output") or ""
        return item["type"] == "file_change" or "Read-only file system" in output
    return item.get("status") == "declined"


def _reset_time(message: str) -> float | None:
    """Read the time at which a limit ends. It is local, and has no date if that is today's."""
    if stated := _RESET.search(message):
        day = f"{stated[1]} {stated[2]}" if stated[1] else f"{date.today():%b %d %Y}"
        with suppress(ValueError):
            minute = datetime.strptime(f"{day} {stated[3]}", "%b %d %Y %I:%M %p")
            return minute.timestamp() + 60  # codex leaves the seconds out.
    return None
