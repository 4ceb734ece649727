"""The body of a notification, and the payloads that only notifications have."""

from datetime import datetime
from typing import Any

from protocol.status import Cause
from protocol.views import View


class NotificationBody(View, frozen=True):
    """What a webhook or a command receives."""

    id: int  # Every delivery of one notification has the same id, and no other has it.
    type: str
    time: datetime
    payload: dict[str, Any]
    text: str  # One line for a person to read.


class FailedJob(View, frozen=True):
    """One of the jobs that made a workflow fail."""

    id: int
    name: str
    status: str
    exit_code: int | None
    cause: Cause | None
    error: str | None
    stderr_tail: list[str]
