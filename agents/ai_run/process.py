"""Runs a tool's process, and hands over its output as it comes."""

import fcntl
import os
import select
import subprocess
import termios
import tty
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO

from msgspec import Struct

_POLL_SECS = 0.05
_GRACE_SECS = 2  # For a tool to store its session when it is stopped.
_CHUNK = 1 << 20  # One read of this size empties a pipe.
_READS_AFTER_EXIT = 32  # A terminal gives up its content in small pieces.

# It is given each piece of a stream, and returns what is to be typed in reply.
Listener = Callable[[bytes], bytes | None]


class Stopped(BaseException):
    """The driver got a signal to stop."""

    def __init__(self, signal: int) -> None:
        self.signal = signal


class Invocation(Struct, frozen=True):
    """How to start a tool."""

    arguments: Sequence[str]
    variables: Mapping[str, str | None] = {}  # None removes a variable.
    stdin: Path | None = None  # If it is None, the tool reads the listeners' replies.
    shares_terminal: bool = False  # It gets the driver's stdin, and a terminal if that has one.


def run(invocation: Invocation, folder: str, on_stdout: Listener, on_stderr: Listener) -> int:
    """Run the tool to its end, and return its exit code as a shell would. Raises OSError.

    It stays in the driver's process group, so whatever ends the job ends the tool too.
    """
    variables = {**os.environ, **invocation.variables}
    with ExitStack() as stack:
        stdin: IO[bytes] | int | None = None if invocation.shares_terminal else subprocess.PIPE
        if invocation.stdin:
            stdin = stack.enter_context(invocation.stdin.open("rb"))
        terminal = _open_terminal(stack) if invocation.shares_terminal and os.isatty(1) else None
        output = terminal[1] if terminal else subprocess.PIPE
        process = subprocess.Popen(
            invocation.arguments,
            cwd=folder,
            env={name: value for name, value in variables.items() if value is not None},
            stdin=stdin,
            stdout=output,
            stderr=output,
            bufsize=0,
        )
        stack.enter_context(process)
        stack.callback(_end, process)
        if terminal:
            _listen(process, {terminal[0]: on_stdout})
        elif process.stdout and process.stderr:
            _listen(
                process, {process.stdout.fileno(): on_stdout, process.stderr.fileno(): on_stderr}
            )
        code = process.wait()
    return code if code >= 0 else 128 - code


def _listen(process: subprocess.Popen[bytes], listeners: dict[int, Listener]) -> None:
    """Read until the tool has exited, even if a process that it left keeps a stream open."""
    reads_left = _READS_AFTER_EXIT
    while listeners and reads_left:
        has_exited = process.poll() is not None
        ready, _, _ = select.select(list(listeners), [], [], 0 if has_exited else _POLL_SECS)
        if has_exited:
            reads_left = reads_left - 1 if ready else 0
        for stream in ready:
            if not (chunk := os.read(stream, _CHUNK)):
                del listeners[stream]
            elif (reply := listeners[stream](chunk)) and process.stdin:
                with suppress(BrokenPipeError):
                    process.stdin.write(reply)


def _open_terminal(stack: ExitStack) -> tuple[int, int]:
    """Return both ends of a terminal of the driver's own size, which alters no output."""
    ours, theirs = os.openpty()
    stack.callback(os.close, ours)
    stack.callback(os.close, theirs)
    tty.setraw(theirs)
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, fcntl.ioctl(1, termios.TIOCGWINSZ, bytes(8)))
    return ours, theirs


def _end(process: subprocess.Popen[bytes]) -> None:
    """End the tool if it still runs."""
    process.terminate()
    try:
        process.wait(_GRACE_SECS)
    except subprocess.TimeoutExpired:
        process.kill()
