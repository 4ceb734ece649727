"""Starts a command by fork and exec, for what `posix_spawn` cannot do.

That is to set a niceness and resource limits and, in some builds of Python, to start a session.
"""

import fcntl
import json
import os
import resource
import subprocess
import termios
from collections.abc import Mapping
from contextlib import suppress


def fork_and_exec(
    program: str,
    arguments: list[str],
    variables: Mapping[bytes, bytes],
    streams: Mapping[int, int],
    process_limits: str | None,
    has_terminal: bool,
) -> int:
    """Start the command in a new process group, and return its pid. Raises OSError.

    With `has_terminal` it gets a session of its own, which its standard input controls.
    """
    limits = json.loads(process_limits or "{}")

    def prepare() -> None:
        if has_terminal:
            fcntl.ioctl(0, termios.TIOCSCTTY, 0)
        _apply(limits)

    process = subprocess.Popen(
        arguments,
        executable=program,
        env=variables,
        stdin=streams.get(0),
        stdout=streams[1],
        stderr=streams[2],
        close_fds=False,
        start_new_session=has_terminal,
        process_group=None if has_terminal else 0,
        preexec_fn=prepare,
    )
    process.returncode = 0  # The worker reaps its children itself, so `subprocess` must not.
    return process.pid


def _apply(limits: dict[str, int | list[int]]) -> None:
    """Take the niceness and the limits, as far as this process is allowed to."""
    for name, value in limits.items():
        with suppress(OSError, ValueError):
            if isinstance(value, int):
                os.setpriority(os.PRIO_PROCESS, 0, value)
            else:
                _set_limit(getattr(resource, f"RLIMIT_{name}"), *value)


def _set_limit(kind: int, soft: int, hard: int) -> None:
    try:
        resource.setrlimit(kind, (soft, hard))
    except ValueError:  # Only root may raise a hard limit.
        most = resource.getrlimit(kind)[1]
        resource.setrlimit(
            kind, (most if soft == resource.RLIM_INFINITY else min(soft, most), most)
        )
