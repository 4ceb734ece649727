"""The exceptions of the library."""

from __future__ import annotations


class Error(Exception):
    """The base of the exceptions that running a graph can raise."""


class Refused(Error):
    """The work was not accepted, and nothing ran. The message says what to change."""


class CommandNotFound(Error):
    """The `orch` command is missing, or is too old for this library."""


class Failed(Error):
    """A job did not succeed. `traceback` is that of its function, or else the end of its stderr."""

    def __init__(self, job: str, reason: str, traceback: str, workflow_id: int) -> None:
        super().__init__(job, reason, traceback, workflow_id)
        self.job = job
        self.reason = reason
        self.traceback = traceback
        self.workflow_id = workflow_id

    def __str__(self) -> str:
        summary = f'The job "{self.job}" of workflow {self.workflow_id} did not succeed'
        return f"{summary}: {self.reason}\n\n{self.traceback}".rstrip()


class AgentError(Exception):
    """The base of the errors that an agent's action can raise to choose its response's code."""

    code = 500

    def __init__(self, message: str = "", *, retry_after: float | None = None) -> None:
        """`retry_after` asks the caller to wait this many seconds before another attempt."""
        super().__init__(message)
        self.retry_after = retry_after


class InvalidRequest(AgentError):
    """The request is at fault, so it is not retried."""

    code = 400


class ActionNotSupported(AgentError):
    """The agent cannot do this, so it is not retried."""

    code = 501


class Timeout(AgentError):
    """What the agent depends on did not answer in time. It is retried."""

    code = 504


class BackendFailure(AgentError):
    """What the agent depends on has failed. It is retried."""
