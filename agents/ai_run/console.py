"""Writes the logs of an AI run."""

import sys
import time
from typing import BinaryIO

_QUIET_SECS = 1


class Console:
    """Readable text goes to stdout, and the tool's own stream to the raw log."""

    def __init__(self, raw_log: str | None) -> None:
        self._raw_log = raw_log
        self._is_mid_line = False
        self._has_dots = False
        self._written_at = time.monotonic()

    def write(self, data: str | bytes) -> None:
        if data:
            data = data.encode(errors="replace") if isinstance(data, str) else data
            self._send(sys.stdout.buffer, data)
            self._is_mid_line = not data.endswith(b"\n")

    def end_line(self) -> None:
        if self._is_mid_line:
            self.write("\n")

    def line(self, text: str) -> None:
        self.end_line()
        self.write(f"{text}\n")

    def write_error(self, data: bytes) -> None:
        self._send(sys.stderr.buffer, data)

    def announce(self, text: str) -> None:
        """Write a line in orch's own voice. It goes to stderr, so that no answer includes it."""
        self.write_error(f"orch: {text}\n".encode(errors="replace"))

    def show_activity(self) -> None:
        """Write a dot if nothing has been written lately, so that no idle timeout strikes."""
        if time.monotonic() - self._written_at > _QUIET_SECS:
            self._has_dots = False
            self._send(sys.stderr.buffer, b".")
            self._has_dots = True

    def keep_raw(self, data: bytes) -> None:
        if self._raw_log:
            try:
                with open(self._raw_log, "ab") as log:
                    log.write(data)
            except OSError as error:
                self._raw_log = None
                self.announce(f"The raw log stops here, because it cannot be written: {error}.")

    def _send(self, stream: BinaryIO, data: bytes) -> None:
        if self._has_dots:
            self._has_dots = False
            self._send(sys.stderr.buffer, b"\n")
        stream.write(data)
        stream.flush()
        self._written_at = time.monotonic()
