"""The adapter for aider, which prints only text, and exits with 0 whatever happened.

It prints its count of tokens after each reply that arrived whole. That is its word of success, and
it shows that any error before it was retried, or was only quoted by the model.
"""

import re
import uuid
from contextlib import suppress
from pathlib import Path

from agents.ai_run.adapters.base import Adapter, Outcome, action, ending_of
from agents.ai_run.process import Invocation
from protocol.ai_runs import Ending

_FLAGS = (
    "--no-pretty --no-fancy-input --no-check-update --no-show-release-notes "
    "--no-show-model-warnings --no-gitignore --no-auto-commits --no-dirty-commits --no-auto-lint "
    "--no-suggest-shell-commands --no-detect-urls"
)
_QUESTION = re.compile(r"(.*) \(Y\)es/\(N\)o\S*(?:[\w ']|/\(\w\))* \[(?:Yes|No)\]: ")
_TO_READ = "Add file to the chat?"
_TO_EDIT = ("Create new file?", "Allow edits to file that has not been added to the chat?")
_USAGE = re.compile(r"Tokens: ([\d.]+k?) sent,.* ([\d.]+k?) received\.")
_COST = re.compile(r"Cost: \$([\d.]+) message")
_NOT_APPLIED = re.compile(r"Did not apply edit to (.*) \(--dry-run\)")
_ERROR = re.compile(
    r"litellm\.\w+:|Model .* has hit a token limit|Only \d+ reflections allowed|"
    r"The LLM did not conform to the edit format|Traceback \(most recent call last\)"
)
_LASTING = re.compile(
    r"litellm\.(Authentication|BadRequest|NotFound|PermissionDenied)Error|token limit|"
    r"OpenAIException - You exceeded your current quota|insufficient.(quota|credits)",
    re.IGNORECASE,
)
_NOT_THE_REPLY = re.compile(r"Repo-map: |Restored previous conversation|Retrying in [\d.]+ seconds")
_PROMPT_MARK = b"\n#### "  # Each prompt in a history file begins with this.
_EMPTY_REPLY = "Empty response received from LLM"


class Aider(Adapter):
    _unread = b""
    _last_line = ""
    _reply = ""
    _error: str | None = None
    _has_whole_reply = False

    def invocation(self, prompt_file: Path) -> Invocation:
        # aider has no sessions, but it can read a conversation back from a file.
        id = self.resumed.id if self.resumed else str(uuid.uuid4())
        self.begin_session(id)
        arguments = ["aider", *_FLAGS.split(), "--message-file", str(prompt_file)]
        arguments += ["--chat-history-file", str(self._history(id))]
        arguments += ["--input-history-file", str(prompt_file.with_name("aider-input"))]
        arguments += ["--restore-chat-history"] if self.resumed else []
        arguments += ["--dry-run"] if self.order.access == "read" else []
        arguments += ["--model", self.order.model] if self.order.model else []
        # It would otherwise break its messages into lines, and hold them back.
        return Invocation(arguments, {"COLUMNS": "10000", "PYTHONUNBUFFERED": "1"})

    def has_lost_session(self) -> bool:
        if not self.resumed:
            return False
        history = self._history(self.resumed.id)
        return not history.exists() or _PROMPT_MARK not in history.read_bytes()

    def read(self, chunk: bytes) -> bytes | None:
        self.console.keep_raw(chunk)
        self.console.write(chunk)
        *lines, self._unread = (self._unread + chunk).split(b"\n")
        for line in lines:
            self._read_line(line.decode(errors="replace"))
        if not self._unread.endswith(b"]: "):
            return None
        if not (asked := _QUESTION.fullmatch(self._unread.decode(errors="replace"))):
            return None
        self._unread = b""
        self.console.end_line()
        return b"y\n" if self._agrees(asked[1], self._last_line.strip()) else b"n\n"

    def outcome(self, exit_code: int) -> Outcome:
        self._hide_cache()
        if self._error:
            is_lasting = _LASTING.search(self._error)
            ending = Ending.NEEDS_A_PERSON if is_lasting else ending_of(self._error)
            return Outcome(ending, self._error)
        if exit_code or not self._has_whole_reply:
            outcome = self.unexplained(exit_code)
            if self.stderr.strip():
                return outcome
            return Outcome(ending_of(self._last_line), f"{outcome.message} {self._last_line}")
        return Outcome(Ending.SUCCESS)

    def _read_line(self, line: str) -> None:
        if usage := _USAGE.match(line):
            self.answer, self._reply = self._reply.strip(), ""
            self.has_responded = self._has_whole_reply = True
            self._error = self.answer if self.answer.startswith(_EMPTY_REPLY) else None
            self.add_tokens(_number(usage[1]), _number(usage[2]))
        elif _NOT_THE_REPLY.match(line):
            self._reply = ""
        elif not _COST.match(line):
            self._reply += f"{line}\n"
        if (cost := _COST.search(line)) and not self._reply:
            self.cost_usd = (self.cost_usd or 0) + float(cost[1])
        if _ERROR.match(line):
            self._error = line.strip()
        if skipped := _NOT_APPLIED.match(line):
            self.deny(action("edit", skipped[1]))
        self._last_line = line if line.strip() else self._last_line

    def _agrees(self, question: str, path: str) -> bool:
        """Let aider read and edit files in the folder, as far as allowed, and nothing else."""
        if question == _TO_READ:
            return True
        if question not in _TO_EDIT:
            return False
        target = (self._root() / path).resolve()
        is_inside = target.is_relative_to(Path(self.folder).resolve())
        if self.order.access == "edit" and is_inside and ".git" not in Path(path).parts:
            return True
        self.deny(action("edit", path))
        return False

    def _history(self, id: str) -> Path:
        return Path(self.order.state_folder, f"aider-{id}.md")

    def _root(self) -> Path:
        """Return the folder that aider's paths start from."""
        folder = Path(self.folder).resolve()
        return next((one for one in (folder, *folder.parents) if (one / ".git").exists()), folder)

    def _hide_cache(self) -> None:
        """Keep aider's cache out of commits. No flag moves it out of the repository."""
        for cache in self._root().glob(".aider.tags.cache.v*"):
            with suppress(OSError):
                (cache / ".gitignore").write_text("*\n")


def _number(text: str) -> int:
    """Read a count such as 850 or 2.4k."""
    return round(float(text.removesuffix("k")) * (1000 if text.endswith("k") else 1))
