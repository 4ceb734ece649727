"""Runs the command that checks a tool's work, and tells the tool why it failed."""

import fcntl
import os
import select
import subprocess
import sys
from collections.abc import Iterator

from protocol.ai_runs import CheckResult

_KEPT_BYTES = 16_000
_POLL_SECS = 0.05


def run_check(command: str, folder: str, round: int) -> CheckResult:
    """Run the command with bash, copy all its output to stdout, and keep the end of that."""
    try:
        process = subprocess.Popen(
            ["bash", "-c", command],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
    except OSError as error:
        return CheckResult(command, False, round, f"The check could not start: {error}.")
    sys.stdout.flush()
    end, size = b"", 0
    with process:
        for chunk in _output(process):
            sys.stdout.buffer.write(chunk)
            sys.stdout.buffer.flush()
            end, size = (end + chunk)[-_KEPT_BYTES:], size + len(chunk)
    if end and not end.endswith(b"\n"):
        print(flush=True)
    output = end.decode(errors="replace").replace("\0", "\ufffd")  # No argument can hold a NUL.
    if size > len(end):
        output = f"[The first {size - len(end):,} bytes are left out.]\n{output}"
    return CheckResult(command, process.returncode == 0, round, output)


def _output(process: subprocess.Popen[bytes]) -> Iterator[bytes]:
    """Yield the output until bash exits, even if a background process keeps the pipe open."""
    assert process.stdout
    pipe = process.stdout.fileno()
    while True:
        has_exited = process.poll() is not None
        if select.select([pipe], [], [], 0 if has_exited else _POLL_SECS)[0]:
            # One read of this size empties the pipe, so nothing is lost after the exit.
            if not (chunk := os.read(pipe, fcntl.fcntl(pipe, fcntl.F_GETPIPE_SZ))):
                return
            yield chunk
        if has_exited:
            return


def follow_up(result: CheckResult) -> str:
    """Return the prompt that asks the tool to fix what a failed check found."""
    output = result.output.rstrip()
    return (
        f"Your work was checked with this command, which failed:\n\n{result.command}\n\n"
        + (f"This is its output:\n\n{output}\n\n" if output else "It printed nothing.\n\n")
        + "Fix the cause, and do not weaken the check. It will run again when you finish.\n"
    )
