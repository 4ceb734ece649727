"""Says which job keys go with each kind of work that a user can write."""

from typing import NamedTuple

from protocol.status import WorkKind


class Keys(NamedTuple):
    """The job keys that one kind of work requires, owns and rejects."""

    selector: str  # The key that makes a job one of this kind.
    needs_one_of: tuple[str, ...]
    owns: tuple[str, ...] = ()  # No other kind takes these.
    refuses: frozenset[str] = frozenset()


_OF_A_PROCESS = frozenset(
    {
        "command",
        "agent",
        "profile",
        "python",
        "invocation_script",
        "env",
        "result",
        "cache",
        "circuit",
    }
    | {"retry", "retries", "failure_handler", "max_lost_attempts", "supports_termination"}
    | {"output_files", "output_file_regexes", "output_user_data", "output_user_data_regexes"}
    | {"pty", "idle_timeout_secs", "stdio", "max_log_size", "strict"}
    | {"resource_requirements", "scheduler", "labels", "workspace", "share_workspace"}
)
KEYS = {
    WorkKind.APPROVAL: Keys("approval", needs_one_of=("approval",), refuses=_OF_A_PROCESS),
    WorkKind.PYTHON: Keys(
        "python",
        needs_one_of=("python",),
        owns=("args", "kwargs", "interpreter", "code_version"),
        refuses=frozenset({"command", "agent", "profile", "pty", "result"}),
    ),
    WorkKind.AGENT_CALL: Keys(
        "agent",
        needs_one_of=("action",),
        owns=("action", "payload"),
        refuses=frozenset(
            {"command", "invocation_script", "profile", "pty", "idle_timeout_secs", "result"}
        ),
    ),
    WorkKind.PROMPT: Keys(
        "profile",
        needs_one_of=("prompt", "prompt_text"),
        owns=("prompt", "prompt_text", "check", "max_rounds", "worktree"),
        refuses=frozenset({"command", "circuit"}),
    ),
    WorkKind.COMMAND: Keys("command", needs_one_of=("command",)),
}
OWNERS = {key: kind.selector for kind in KEYS.values() for key in kind.owns}
