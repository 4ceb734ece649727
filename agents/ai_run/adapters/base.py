"""What all adapters have in common."""

import re
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from agents.ai_run.console import Console
from agents.ai_run.process import Invocation
from agents.ai_run.progress import Session
from protocol import ansi
from protocol.ai_runs import Ending, Order, Tokens

KEPT_BYTES = 16 << 10  # Of the end of a stream.
_LONGEST_ACTION = 200
_LAST_LINES = 3
_SUBJECT_KEYS = ("command", "file_path", "path", "dir_path", "pattern", "url", "query")

_NEEDS_A_PERSON = re.compile(
    r"api.key|unauthori[sz]ed|forbidden|authenticat|\b(log|sign)(ged|ed)? ?in\b|billing|"
    r"credit balance|(out of|insufficient) credits|insufficient_quota|not (a )?trusted|untrusted|"
    r"missing environment variable|unknown (option|argument)|unexpected argument",
    re.IGNORECASE,
)
_USAGE_LIMIT = re.compile(r"(usage|rate).?limit|too many requests", re.IGNORECASE)


class Outcome(Struct, frozen=True):
    """How one run of a tool ended."""

    ending: Ending
    message: str | None = None
    resets_at: float | None = None
    exit_code: int = 1  # The driver's own, unless this is a success.


class Adapter(ABC):
    """Follows one run of a tool. Its attributes say what is known so far."""

    def __init__(
        self, order: Order, folder: str, session: Session | None, console: Console
    ) -> None:
        self.order = order
        self.folder = folder
        self.resumed = session
        self.console = console
        self.session = session
        self.answer = ""
        self.has_responded = False  # Whether the model has said or done anything.
        self.tokens: Tokens | None = None
        self.cost_usd: float | None = None
        self.denied: list[str] = []
        self._stderr = b""

    @abstractmethod
    def invocation(self, prompt_file: Path) -> Invocation:
        """Return how to start the tool with this prompt, in the resumed session if there is one."""

    @abstractmethod
    def read(self, chunk: bytes) -> bytes | None:
        """Take in a piece of the tool's stdout, and return anything that must be typed in reply."""

    @abstractmethod
    def outcome(self, exit_code: int) -> Outcome:
        """Judge the run, now that the tool has exited."""

    def has_lost_session(self) -> bool:
        """Return whether the tool could not find the session that it was to resume."""
        return False

    def read_stderr(self, chunk: bytes) -> None:
        self._stderr = (self._stderr + chunk)[-KEPT_BYTES:]
        self.console.write_error(chunk)

    @property
    def stderr(self) -> str:
        """The end of the tool's stderr, without escape sequences."""
        return ansi.clean(self._stderr.decode(errors="replace"))

    def begin_session(self, id: str) -> None:
        if not self.session or self.session.id != id:
            self.session = Session(self.order.tool or "", id)

    def add_tokens(self, input: int, output: int) -> None:
        self.tokens = sum_tokens(self.tokens, Tokens(input, output))

    def say(self, text: str) -> None:
        self.has_responded = True
        self.console.write(text)

    def show_action(self, action: str) -> None:
        self.has_responded = True
        self.console.line(f"> {action}")

    def deny(self, action: str) -> None:
        if action not in self.denied:
            self.denied.append(action)
            self.console.line(f"> Denied: {action}")

    def unexplained(self, exit_code: int) -> Outcome:
        """Judge a run that ended with no word of success or failure on stdout."""
        lines = [line.strip() for line in self.stderr.splitlines() if line.strip()]
        errors = [line for line in lines if re.match(r"(fatal )?error\b", line, re.IGNORECASE)]
        last_words = " ".join(errors[-1:] or lines[-_LAST_LINES:]) if exit_code else ""
        message = f"{self.order.tool} exited with {exit_code}, and did not report success."
        return Outcome(ending_of(last_words), f"{message} {last_words}".strip())


class EventAdapter(Adapter):
    """An adapter for a tool that prints one JSON event on each line."""

    def __init__(
        self, order: Order, folder: str, session: Session | None, console: Console
    ) -> None:
        super().__init__(order, folder, session, console)
        self.verdict: Outcome | None = None  # What the tool itself has said of the run.
        self.tool_uses: dict[str, str] = {}  # The description of each use so far, by its id.
        self._unread = b""

    @abstractmethod
    def handle(self, event: dict[str, Any]) -> None:
        """Take in one event."""

    def read(self, chunk: bytes) -> None:
        self.console.keep_raw(chunk)
        *lines, self._unread = (self._unread + chunk).split(b"\n")
        for line in lines:
            self._read_line(line)
        self.console.show_activity()

    def outcome(self, exit_code: int) -> Outcome:
        self._read_line(self._unread)
        self.console.end_line()
        if self.verdict and not (self.verdict.ending is Ending.SUCCESS and exit_code):
            return self.verdict
        return self.unexplained(exit_code)

    def _read_line(self, line: bytes) -> None:
        # A tool that cuts its text may leave half a surrogate pair, which msgspec refuses.
        text = _LONE_SURROGATE.sub(lambda m: m[1] or "\ufffd", line.decode(errors="replace"))
        try:
            event = msgspec.json.decode(text, type=dict[str, Any])
        except msgspec.DecodeError:
            if text.strip():
                self.console.line(text)
            return
        # An event of a shape that is not known stays in the raw log, and decides nothing.
        with suppress(LookupError, TypeError, AttributeError, ValueError):
            self.handle(event)


_LONE_SURROGATE = re.compile(
    r"(\\\\|\\ud[89ab]\w\w\\ud[c-f]\w\w)|\\ud[89a-f]\w\w", flags=re.IGNORECASE
)


def ending_of(message: str, status: int | None = None) -> Ending:
    """Classify an error by its HTTP status, or else by its words. Never pass it an answer."""
    if status == 429 or _USAGE_LIMIT.search(message):
        return Ending.USAGE_LIMIT
    if status:
        is_lasting = 400 <= status < 500 and status not in (408, 409, 499)
    else:
        is_lasting = bool(_NEEDS_A_PERSON.search(message))
    return Ending.NEEDS_A_PERSON if is_lasting else Ending.PASSING_ERROR


def action(name: str, subject: object) -> str:
    """Describe a use of a tool in one line. The subject is text, or the call's arguments."""
    if isinstance(subject, dict):
        subject = next((subject[key] for key in _SUBJECT_KEYS if key in subject), "")
    text = " ".join(ansi.clean(f"{name} {subject or ''}").split())
    return text if len(text) <= _LONGEST_ACTION else f"{text[: _LONGEST_ACTION - 1]}…"


def sum_tokens(one: Tokens | None, other: Tokens | None) -> Tokens | None:
    """Add two counts, either of which may be unknown."""
    if one is None or other is None:
        return one or other
    return Tokens(one.input + other.input, one.output + other.output)
