"""Durable functions. Call tasks to describe the work, and `run` it through the `orch` command.

    @orch.task(retries=2)
    def square(n: int) -> int:
        return n * n

    if __name__ == "__main__":
        print(orch.run(square.map(range(10)), key="squares"))

This package needs only the standard library, so it is safe to install beside anything.
"""

from orch._agent import Agent
from orch._errors import (
    ActionNotSupported,
    AgentError,
    BackendFailure,
    CommandNotFound,
    Error,
    Failed,
    InvalidRequest,
    Refused,
    Timeout,
)
from orch._jobs import Job, call, prompt, shell
from orch._running import Handle, Slurm, run, submit
from orch._tasks import Task, task

# It has a version of its own, since it is installed apart from the command.
__version__ = "1.0.0"
__all__ = [
    "ActionNotSupported",
    "Agent",
    "AgentError",
    "BackendFailure",
    "CommandNotFound",
    "Error",
    "Failed",
    "Handle",
    "InvalidRequest",
    "Job",
    "Refused",
    "Slurm",
    "Task",
    "Timeout",
    "call",
    "prompt",
    "run",
    "shell",
    "submit",
    "task",
]

for _name in __all__:  # So that a traceback says `orch.Failed`.
    if isinstance(_class := globals()[_name], type) and issubclass(_class, Exception):
        _class.__module__ = __name__
