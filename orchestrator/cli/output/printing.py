"""Copies a job's log to a stream in chunks, so that memory use does not grow with the log."""

import codecs
import os
from enum import Enum, auto
from typing import TextIO

from orchestrator import log_files
from orchestrator.cli.output import terminal
from protocol.ansi import Cleaner


class Form(Enum):
    """Selects how a log's bytes are converted for output."""

    RAW = auto()
    RAW_IN_A_PIPE = auto()  # RAW in a pipe or file, TEXT on a terminal.
    TEXT = auto()  # Decoded as UTF-8. On a terminal, escape sequences are removed.
    CLEAN = auto()  # As it looked on the job's own terminal.


class Printer:
    """Copies a growing log file to a stream, remembering how far it has read."""

    def __init__(self, out: TextIO, form: Form, offset: int = 0, as_json: bool = False) -> None:
        """With `as_json`, the text is escaped as a JSON string, without the enclosing quotes."""
        if form is Form.RAW_IN_A_PIPE:
            form = Form.TEXT if out.isatty() else Form.RAW
        self._out = out
        self._offset = offset
        self._as_json = as_json
        self._is_raw = form is Form.RAW and not as_json
        self._cleaner = Cleaner() if form is Form.CLEAN else None
        self._decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")

    def copy(self, path: str, is_last: bool) -> None:
        """Copy the log only up to its current size, since a job may write faster than this."""
        size = os.path.getsize(path) if os.path.exists(path) else 1
        self._offset = min(self._offset, size)  # max_log_size may have cut its middle out.
        while self._offset < size and (data := log_files.read_bytes(path, self._offset)):
            self._offset += len(data)
            if self._is_raw:
                self._out.buffer.write(data)
            else:
                self._write(self._decoder.decode(data), is_last=False)
        if is_last:
            self._write(self._decoder.decode(b"", final=True), is_last=True)
        self._out.flush()

    def _write(self, text: str, is_last: bool) -> None:
        if self._cleaner:
            text = self._cleaner.feed(text, is_last)
        if self._as_json:
            text = terminal.as_json(text)[1:-1]
        elif self._out.isatty():
            text = terminal.harmless(text)
        self._out.write(text)
