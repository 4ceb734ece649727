"""Serves commands run by a job on a runner, which has no database, through the HTTP API."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from config.token import TOKEN_FILE_VARIABLE, URL_VARIABLE
from protocol.agents import Result
from protocol.errors import InvalidInput, NotFound, WorkFailed, quoted
from protocol.views import UserData

if TYPE_CHECKING:
    from orchestrator.client import Client

_RETRY_SECS = 600  # Long enough that a server restart does not fail the job.


def is_here() -> bool:
    """Return whether this command was started by a job on a runner."""
    return URL_VARIABLE in os.environ


def refuse(command: str) -> None:
    """Raise InvalidInput if a job on a runner started this command, which needs the database."""
    if is_here():
        raise InvalidInput(
            f"`orch {command}` does not work inside a job on a runner, which has no database. "
            "Run it on the server's host, or use the HTTP API."
        )


def user_data(key: str, workflow_id: int | None) -> UserData:
    """Fetch a user data record from the server, by id or name."""
    with _client() as client:
        records = client.user_data(workflow_id or 0)
    by_key = {one.name: one for one in records} | {str(one.id): one for one in records}
    if key in by_key:
        return by_key[key]
    raise NotFound(f"Workflow {workflow_id} has no user data {quoted(key)}. Check the name.")


def set_user_data(key: str, workflow_id: int | None, data: Any) -> UserData:
    """Set a user data record on the server, by id or name."""
    with _client() as client:
        return client.set_user_data(user_data(key, workflow_id).id, data)


def result(key: str, workflow_id: int | None) -> Result:
    """Fetch a job's result from the server. The key means what it does on the server's host."""
    with _client() as client:
        jobs = client.jobs(workflow_id or 0)
        # Later entries win, so an id goes before a name.
        ids = {job.name: job.id for job in jobs}
        ids |= {f"name:{job.name}": job.id for job in jobs}
        ids |= {f"{prefix}{job.id}": job.id for job in jobs for prefix in ("", "id:")}
        if key in ids:
            return client.result(ids[key])
    raise NotFound(f"Workflow {workflow_id} has no job {quoted(key)}. Check the name.")


@contextmanager
def _client() -> Iterator["Client"]:
    import httpx

    from orchestrator.client import ApiError, Client

    url = os.environ[URL_VARIABLE]
    try:
        token = Path(os.environ[TOKEN_FILE_VARIABLE]).read_text()
        with Client(url, token, patience=_RETRY_SECS) as client:
            yield client
    except (ApiError, httpx.HTTPError, OSError) as error:
        raise WorkFailed(f"{url}: {error}") from None
