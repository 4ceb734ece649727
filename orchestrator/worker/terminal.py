"""Provides an unattended pseudo-terminal, which logs output and answers terminal queries."""

import os
import re
import termios
from contextlib import suppress

ROWS, COLUMNS = 40, 120

_ANSWERS = {
    b"[6n": b"[1;1R",  # Cursor position.
    b"[?6n": b"[?1;1R",
    b"[5n": b"[0n",  # Device status.
    b"[c": b"[?1;2c",  # Device attributes. Programs ask this last, to mark the end of the replies.
    b"[0c": b"[?1;2c",
    b"[>c": b"[>0;0;0c",
    b"[>0c": b"[>0;0;0c",
    b"[18t": b"[8;%d;%dt" % (ROWS, COLUMNS),
    b"]10;?": b"]10;rgb:ffff/ffff/ffff\x07",  # Foreground and background colours.
    b"]11;?": b"]11;rgb:0000/0000/0000\x07",
}
_QUESTION = re.compile(b"\x1b(" + b"|".join(map(re.escape, _ANSWERS)) + b")")
_LONGEST_QUESTION = 1 + max(map(len, _ANSWERS))
_MOST_AT_ONCE = 1 << 20  # So that a flood of output cannot put off a timeout.


class Terminal:
    """The worker's side of one command's pseudo-terminal."""

    def __init__(self) -> None:
        self.descriptors: list[int] = []  # Our end, for as long as it can be read.
        self._probe: list[int] = []
        self._log: list[int] = []
        self._recent = b""

    def open(self, log: int) -> str:
        """Open the terminal, logging to the descriptor `log`. Return the command's device path."""
        self._log = [os.dup(log)]
        ours, theirs = os.openpty()
        self.descriptors = [ours]
        try:
            os.set_blocking(ours, False)
            termios.tcsetwinsize(theirs, (ROWS, COLUMNS))
            path = os.ttyname(theirs)
            self._probe = [os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)]
        finally:
            os.close(theirs)
        return path

    def read(self) -> None:
        """Copy the available output to the log, and answer any terminal queries in it."""
        left = _MOST_AT_ONCE
        while self.descriptors and left > 0:
            try:
                chunk = os.read(self.descriptors[0], 1 << 16)
            except BlockingIOError:
                return None
            except OSError:  # EIO is how a terminal says "end of stream".
                chunk = b""
            if not chunk:
                return _close(self.descriptors)
            left -= len(chunk)
            with suppress(OSError):  # A full disk loses output, and must not stall the command.
                os.write(self._log[0], chunk)
            self._answer(chunk)

    def end_input(self) -> None:
        """Type Ctrl-D if the command is waiting for a line, which would never come."""
        with suppress(OSError, termios.error):
            try:
                os.read(self._probe[0], 0)  # On Linux this fails only while another read waits.
            except BlockingIOError:
                modes = termios.tcgetattr(self._probe[0])
                if modes[3] & termios.ICANON:
                    self._type(modes[6][termios.VEOF])

    def close(self) -> None:
        """Log the remaining output, and close every descriptor."""
        _close(self._probe)
        self.read()
        _close(self.descriptors)
        _close(self._log)

    def _answer(self, chunk: bytes) -> None:
        text = self._recent + chunk  # A question may have been cut in two.
        for question in _QUESTION.finditer(text):
            if question.end() > len(self._recent):
                self._type(b"\x1b" + _ANSWERS[question[1]])
        self._recent = text[-_LONGEST_QUESTION:]

    def _type(self, keys: bytes) -> None:
        for descriptor in self.descriptors:
            with suppress(OSError):
                os.write(descriptor, keys)


def _close(descriptors: list[int]) -> None:
    while descriptors:
        os.close(descriptors.pop())
