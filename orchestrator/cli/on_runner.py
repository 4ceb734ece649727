"""What a job asks for when it is on a runner, far from the database: it asks the server."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from config.token import TOKEN_FILE_VARIABLE, URL_VARIABLE
from protocol.agents import Result
from protocol.errors import NotFound, WorkFailed, quoted
from protocol.views import UserData

if TYPE_CHECKING:
    from orchestrator.client import Client

_PATIENCE = 600  # The server may be restarting, and the job's work should not be lost to that.


def is_here() -> bool:
    return URL_VARIABLE in os.environ


def user_data(key: str, workflow_id: int | None) -> UserData:
    with _client() as client:
        for record in client.user_data(workflow_id or 0):
            if key in (str(record.id), record.name):
                return record
    raise NotFound(f"Workflow {workflow_id} has no user data {quoted(key)}. Check the name.")


def set_user_data(key: str, workflow_id: int | None, data: Any) -> UserData:
    with _client() as client:
        return client.set_user_data(user_data(key, workflow_id).id, data)


def result(key: str, workflow_id: int | None) -> Result:
    with _client() as client:
        for job in client.jobs(workflow_id or 0):
            if key in (str(job.id), job.name):
                return client.result(job.id)
    raise NotFound(f"Workflow {workflow_id} has no job {quoted(key)}. Check the name.")


@contextmanager
def _client() -> Iterator["Client"]:
    import httpx

    from orchestrator.client import ApiError, Client

    url = os.environ[URL_VARIABLE]
    try:
        token = Path(os.environ[TOKEN_FILE_VARIABLE]).read_text()
        with Client(url, token, patience=_PATIENCE) as client:
            yield client
    except (ApiError, httpx.HTTPError, OSError) as error:
        raise WorkFailed(f"{url}: {error}") from None
