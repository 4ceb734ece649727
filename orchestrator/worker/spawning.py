"""Starts a command: its folder, its logs, its environment and its process group."""

from __future__ import annotations

import errno
import os
from functools import cache

from orchestrator.worker.exchange import Reply
from orchestrator.worker.spool import MARK, Spool

TYPE_CHECKING = False
if TYPE_CHECKING:
    from orchestrator.worker.terminal import Terminal
    from protocol.messages import Launch

_LONGEST_ARGUMENT = 100_000  # Linux takes 128 KiB. A longer command is run from a file.
_LONGEST_VARIABLE = 131_000
os.umask(_OWN_UMASK := os.umask(0o077))
_LOG_FLAGS = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND
_HOST_FAULTS = {errno.EAGAIN, errno.ENOMEM, errno.EMFILE, errno.ENFILE, errno.ENOSPC, errno.EDQUOT}


class CannotStart(Exception):
    """A command could not be started. `is_host_fault` says that the machine is to blame."""

    def __init__(self, step: str, error: OSError) -> None:
        reason = error.strerror
        if error.errno == errno.E2BIG:
            reason = (
                "its environment is past the system's limit of 128 KiB a variable and "
                f"{os.sysconf('SC_ARG_MAX') >> 10:,} KiB in all. Pass long values in a file"
            )
        super().__init__(f"cannot {step}: {reason}")
        self.exit_code = 127 if error.errno == errno.ENOENT else 126  # As a shell would give.
        self.is_host_fault = error.errno in _HOST_FAULTS


def spawn(
    launch: Launch,
    environment: dict[bytes, bytes],
    spool: Spool,
    reply: Reply | None,
    terminal: Terminal | None,
) -> int:
    """Start the command in a new process group, and return its pid. Raises CannotStart."""
    variables = environment | {k.encode(): v.encode() for k, v in launch.variables.items()}
    variables[MARK.encode()] = spool.mark(launch.attempt_row_id).encode()
    logs: dict[str | None, int] = {}
    pipes: tuple[int, ...] = ()
    step = f"enter the folder {launch.folder}"
    try:
        os.umask(_OWN_UMASK if launch.umask is None else launch.umask)
        os.chdir(launch.folder)
        for path in (launch.stdout, launch.stderr):
            if path not in logs:
                step = f"write the log {path}"
                logs[path] = _open_log(path or os.devnull)
        step = f"write {spool.script}"
        arguments = _arguments(launch.command, spool)
        if launch.prompt is not None:
            _hand_over(launch.prompt.encode(), spool.prompt, variables)
        pipes = reply.open(spool.script) if reply else ()
        step = f"start {arguments[0]}"
        program = _find(arguments[0], variables.get(b"PATH", b""), launch.folder)
        if terminal:
            return _on_terminal(program, arguments, variables, terminal.open(logs[launch.stdout]))
        streams = {1: logs[launch.stdout], 2: logs[launch.stderr]} | dict(enumerate(pipes))
        actions = [(os.POSIX_SPAWN_DUP2, ours, its) for its, ours in streams.items()]
        return os.posix_spawn(program, arguments, variables, file_actions=actions, setpgroup=0)
    except OSError as error:
        raise CannotStart(step, error) from None
    finally:
        for descriptor in (*logs.values(), *pipes):
            os.close(descriptor)


def _on_terminal(
    program: str, arguments: list[str], variables: dict[bytes, bytes], terminal: str
) -> int:
    """Start the command in a new session on this terminal, and return its pid.

    The first terminal that a new session opens becomes its controlling terminal.
    """
    for name in (b"COLUMNS", b"LINES"):  # These describe the submitter's terminal.
        variables.pop(name, None)
    opening = (os.POSIX_SPAWN_OPEN, 0, terminal, os.O_RDWR, 0)
    actions = [opening, (os.POSIX_SPAWN_DUP2, 0, 1), (os.POSIX_SPAWN_DUP2, 0, 2)]
    return os.posix_spawn(program, arguments, variables, file_actions=actions, setsid=True)


def _hand_over(prompt: bytes, path: str, variables: dict[bytes, bytes]) -> None:
    """Pass the prompt in $PROMPT_FILE and, if it is short enough, in $PROMPT."""
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
        file.write(prompt)
    variables[b"PROMPT_FILE"] = os.fsencode(path)
    variables[b"PROMPT"] = prompt
    if len(prompt) > _LONGEST_VARIABLE:
        del variables[b"PROMPT"]


def _open_log(path: str) -> int:
    try:
        return os.open(path, _LOG_FLAGS, 0o666)
    except FileNotFoundError:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        return os.open(path, _LOG_FLAGS, 0o666)


def _arguments(command: str | tuple[str, ...], spool: Spool) -> list[str]:
    if not isinstance(command, str):
        return list(command)
    if len(command.encode()) < _LONGEST_ARGUMENT:
        return ["bash", "-c", "--", command]
    with open(spool.script, "w", encoding="utf-8") as file:
        file.write(command)
    return ["bash", spool.script]


@cache
def _find(program: str, search_path: bytes, folder: str) -> str:
    if "/" in program:
        return program
    for place in [*os.fsdecode(search_path).split(":"), *os.defpath.split(":")]:
        path = os.path.join(folder, place, program)
        if place and os.path.isfile(path) and os.access(path, os.X_OK):
            return path
    raise FileNotFoundError(errno.ENOENT, "it is not on the job's PATH")
