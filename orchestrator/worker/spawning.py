"""Starts a command: its folder, its logs, its environment and its process group."""

from __future__ import annotations

import errno
import os
import signal
from functools import cache

from orchestrator.worker import ai_runs, steps
from orchestrator.worker.exchange import Reply
from orchestrator.worker.logs import DISK_FULL, Logs
from orchestrator.worker.spool import MARK, PERSISTENT, Spool

TYPE_CHECKING = False
if TYPE_CHECKING:
    from orchestrator.worker.terminal import Terminal
    from protocol.messages import Launch

_LONGEST_ARGUMENT = 100_000  # Linux takes 128 KiB. A longer command is run from a file.
_LONGEST_VARIABLE = 131_000
os.umask(_OWN_UMASK := os.umask(0o077))
# Python would otherwise hold its output back, and lose it if the job is stopped.
_DEFAULTS = {b"PYTHONUNBUFFERED": b"1"}
_HOST_FAULTS = {errno.EAGAIN, errno.ENOMEM, errno.EMFILE, errno.ENFILE, *DISK_FULL}


class CannotStart(Exception):
    """A command could not be started. `is_host_fault` says that the machine is to blame."""

    full_folder: str | None = None  # The folder of its logs, if that disk is full.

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
    logs: Logs | None = None,
) -> int:
    """Start the command in a new process group, and return its pid. Raises CannotStart."""
    variables = variables_of(launch, environment)
    for name in launch.pool.per_attempt if launch.pool else ():
        variables.pop(name.encode(), None)
    variables[MARK.encode()] = spool.mark(
        PERSISTENT if launch.pool else launch.attempt_row_id
    ).encode()
    variables |= _paths_for_products(spool)
    logs = logs or Logs(launch)
    streams: dict[int, int] = {}  # Our descriptors, by the number that the command gives each.
    step = f"enter the folder {launch.folder}"
    try:
        os.umask(_OWN_UMASK if launch.umask is None else launch.umask)
        os.chdir(launch.folder)
        create_logs(logs, launch)
        if ai_runs.is_driven(launch):
            step = f"write beside the log {launch.stdout}"
            ai_runs.prepare(launch, spool, variables)
        step = f"write {spool.script}"
        arguments = _as_step(launch, _arguments(launch.command, spool))
        if launch.prompt is not None:
            _hand_over(launch.prompt.encode(), spool.prompt, variables)
        if reply:
            streams.update(enumerate(reply.open(spool.script)))
            variables |= reply.variables()
        if launch.is_in_allocation:
            variables[b"ORCH_RUNNER_TASKS_FILE"] = os.fsencode(spool.tasks)
        step = f"start {arguments[0]}"
        program = _find(arguments[0], variables.get(b"PATH", b""), launch.folder)
        if terminal:
            _attach(terminal, logs.open_stream(launch.stdout, may_pipe=False), streams, variables)
        elif not launch.pool:
            streams[2] = logs.open_stream(launch.stderr, may_pipe=True)
            is_combined = launch.stdout == launch.stderr
            if launch.result:
                streams[1] = logs.capture_stream(launch.stdout)
            elif not reply:
                streams[1] = streams[2] if is_combined else logs.open_stream(launch.stdout, True)
        return _start(launch, program, arguments, variables, streams)
    except OSError as error:
        raise CannotStart(step, error) from None
    finally:
        for descriptor in set(streams.values()):
            os.close(descriptor)


def _start(
    launch: Launch,
    program: str,
    arguments: list[str],
    variables: dict[bytes, bytes],
    streams: dict[int, int],
) -> int:
    """Start the process. Any streams beyond the standard three keep the numbers that they have."""
    actions = []
    for its, ours in streams.items():
        if its > 2:
            os.set_inheritable(ours, True)
        else:
            actions.append((os.POSIX_SPAWN_DUP2, ours, its))
    if launch.pty or launch.process_limits:
        from orchestrator.worker.forking import fork_and_exec  # It is slow to import.

        limits = launch.process_limits
        return fork_and_exec(program, arguments, variables, streams, limits, launch.pty)
    return os.posix_spawn(
        program, arguments, variables, file_actions=actions, setpgroup=0, setsigdef=_reset_signals()
    )


@cache
def _reset_signals() -> list[int]:
    """Return the signals for `posix_spawn` to reset to their default: all that are not ignored.

    It would reset them anyway, but naming them saves glibc one system call for each.
    """
    settable = signal.valid_signals() - {signal.SIGKILL, signal.SIGSTOP}
    return [int(one) for one in settable if signal.getsignal(one) != signal.SIG_IGN]


def variables_of(launch: Launch, environment: dict[bytes, bytes]) -> dict[bytes, bytes]:
    """Return the command's environment."""
    variables, own = _DEFAULTS | environment, launch.variables
    variables.update(zip(map(str.encode, own), map(str.encode, own.values()), strict=True))
    return variables


@cache
def _paths_for_products(spool: Spool) -> dict[bytes, bytes]:
    return {
        b"ORCH_RESULT_FILE": os.fsencode(spool.result),
        b"ORCH_SPAWN_FILE": os.fsencode(spool.spawned),
    }


def create_logs(logs: Logs, launch: Launch) -> None:
    """Create the attempt's logs, unless that has been done. Raises CannotStart."""
    try:
        logs.create()
    except OSError as error:
        path = launch.stdout or launch.stderr or ""
        failure = CannotStart(f"write the log {path}", error)
        failure.full_folder = os.path.dirname(path) if error.errno in DISK_FULL else None
        raise failure from None


def _attach(
    terminal: Terminal, log: int, streams: dict[int, int], variables: dict[bytes, bytes]
) -> None:
    """Make the terminal all three of the command's streams, and close the descriptor `log`."""
    for name in (b"COLUMNS", b"LINES"):  # These describe the submitter's terminal.
        variables.pop(name, None)
    try:
        device = os.open(terminal.open(log), os.O_RDWR | os.O_NOCTTY)
    finally:
        os.close(log)
    streams.update(dict.fromkeys(range(3), device))


def _hand_over(prompt: bytes, path: str, variables: dict[bytes, bytes]) -> None:
    """Pass the prompt in $PROMPT_FILE and, if it is short enough, in $PROMPT."""
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
        file.write(prompt)
    variables[b"PROMPT_FILE"] = os.fsencode(path)
    variables[b"PROMPT"] = prompt
    if len(prompt) > _LONGEST_VARIABLE:
        del variables[b"PROMPT"]


def _arguments(command: str | tuple[str, ...], spool: Spool) -> list[str]:
    if not isinstance(command, str):
        return list(command)
    if len(command.encode()) < _LONGEST_ARGUMENT:
        return ["bash", "-c", "--", command]
    with open(spool.script, "w", encoding="utf-8") as file:
        file.write(command)
    return ["bash", spool.script]


def _as_step(launch: Launch, arguments: list[str]) -> list[str]:
    """Put `srun` before the arguments, if the job is to be a Slurm step."""
    if not launch.is_a_step:
        return arguments
    name = launch.variables.get("ORCH_JOB_NAME", "")
    return [f"{steps.FOLDER}/srun", f"--job-name={name}", "--quiet", "--", *arguments]


@cache
def _find(program: str, search_path: bytes, folder: str) -> str:
    if "/" in program:
        return program
    for place in [*os.fsdecode(search_path).split(":"), *os.defpath.split(":")]:
        path = os.path.join(folder, place, program)
        if place and os.path.isfile(path) and os.access(path, os.X_OK):
            return path
    raise FileNotFoundError(errno.ENOENT, "it is not on the job's PATH")
