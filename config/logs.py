"""The log of a long-running process: a line for each record, as text or JSON, in rotating files."""

import json
import logging
import sys
from contextvars import ContextVar
from datetime import UTC, datetime
from logging.handlers import RotatingFileHandler
from pathlib import Path

from config.loading import LiveSettings

correlation_id: ContextVar[str | None] = ContextVar("correlation_id", default=None)

_STANDARD = {*vars(logging.makeLogRecord({})), "message"}


class _Formatter(logging.Formatter):
    def __init__(self, settings: LiveSettings, as_json: bool) -> None:
        super().__init__()
        self._settings = settings
        self._as_json = as_json
        self._last: tuple[logging.LogRecord | None, str] = None, ""

    def format(self, record: logging.LogRecord) -> str:
        seen, line = self._last  # A rotating file asks twice for each record.
        if seen is not record:
            self._last = record, (line := self._line(record))
        return line

    def _line(self, record: logging.LogRecord) -> str:
        head = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
        }
        fields = {"message": record.getMessage(), "correlation_id": correlation_id.get()}
        fields |= {key: value for key, value in vars(record).items() if key not in _STANDARD}
        if record.exc_info:
            fields["exception"] = self.formatException(record.exc_info)
        scrubbed = self._settings.last.scrubbed
        kept = {
            k: scrubbed(v) if isinstance(v, str) else v for k, v in fields.items() if v is not None
        }
        if self._as_json:
            return json.dumps(head | kept, default=str)
        # Values are quoted as in JSON, so that no job's name can forge a line.
        return " ".join(
            [*head.values(), *(f"{k}={json.dumps(v, default=str)}" for k, v in kept.items())]
        )


def start_logging(path: Path, settings: LiveSettings, form: str | None, to_stderr: bool) -> None:
    """Send this process's log to a rotating file, and to stderr if asked, with secrets masked."""
    chosen = settings.current().logging
    file = RotatingFileHandler(path, maxBytes=chosen.max_bytes, backupCount=chosen.backups)
    handlers: list[logging.Handler] = (
        [file, logging.StreamHandler(sys.stderr)] if to_stderr else [file]
    )
    for handler in handlers:
        handler.setFormatter(_Formatter(settings, (form or chosen.format) == "json"))
    logging.basicConfig(level=logging.WARNING, handlers=handlers, force=True)
    logging.raiseExceptions = False  # A full disk must not fill stderr as well.
    for ours in ("orchestrator", "config"):  # httpx would log URLs, which may hold secrets.
        logging.getLogger(ours).setLevel(chosen.level.upper())
