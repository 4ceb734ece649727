"""Copies a job's log to a stream in pieces, so that memory stays flat."""

import codecs
import os
from enum import Enum, auto
from typing import TextIO

from orchestrator.cli.output import terminal
from orchestrator.operations.common import log_files
from protocol.ansi import Cleaner


class Form(Enum):
    RAW = auto()
    RAW_IN_A_PIPE = auto()  # And as TEXT on a terminal.
    TEXT = auto()  # Decoded. On a terminal, without what would steer that.
    CLEAN = auto()  # As it looked on the job's own terminal.


class Printer:
    def __init__(self, out: TextIO, form: Form, offset: int = 0, as_json: bool = False) -> None:
        """As JSON, it writes the inside of one string."""
        if form is Form.RAW_IN_A_PIPE:
            form = Form.TEXT if out.isatty() else Form.RAW
        self._out = out
        self._offset = offset
        self._as_json = as_json
        self._is_raw = form is Form.RAW and not as_json
        self._cleaner = Cleaner() if form is Form.CLEAN else None
        self._decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")

    def copy(self, path: str, is_last: bool) -> None:
        """What is there now. A job may write faster than this can copy."""
        size = os.path.getsize(path) if os.path.exists(path) else 1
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
