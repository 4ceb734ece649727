"""The parameter types that name a workflow, by its id or as the latest one with a name.

Parsing only marks a name as one. It is looked up once the home folder is known.
"""

import os
from typing import Any

import click

from config.home import Home
from config.token import token_for
from protocol.errors import InvalidInput, NotFound, WorkFailed, quoted
from protocol.values import as_id

_PREFIX = "name:"
_FILE_SUFFIXES = (".yaml", ".yml", ".json", ".json5", ".kdl")
_SERVER_PATIENCE_SECS = 10


class Name(str):
    """An argument that names the latest workflow of that name."""

    @property
    def bare(self) -> str:
        """Return the name without the `name:` that sets it apart from an id or a file."""
        return self.removeprefix(_PREFIX)


class NameOrFile(Name):
    """An argument that is no existing file. It is a missing one, unless a workflow has the name."""

    workflow_id: int | None = None


class _Workflow(click.ParamType):  # type: ignore[type-arg,unused-ignore]
    name = "id"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> int | Name:
        number = as_id(str(value))
        return Name(value) if number is None else number


class _FileOrWorkflow(click.Path):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        text = str(super().convert(value, param, ctx))
        # A mistyped path must stay an error, and never resume a workflow that is named like it.
        looks_like_a_file = text == "-" or "/" in text or text.lower().endswith(_FILE_SUFFIXES)
        if looks_like_a_file and not text.startswith(_PREFIX):
            return text
        is_a_file = os.path.lexists(text) and not os.path.isdir(text)
        return text if is_a_file or as_id(text) is not None else NameOrFile(text)


WORKFLOW_ID = _Workflow()
FILE_OR_WORKFLOW = _FileOrWorkflow(allow_dash=True)


def file_or_id(text: str) -> str | int:
    """Parse a FILE|ID argument. A number or a workflow's name is an id, unless it names a file."""
    if isinstance(text, NameOrFile):
        return text.workflow_id or str(text)
    number = as_id(text)
    return text if number is None or os.path.isfile(text) else number


def latest_on_server(name: Name, url: str, home: Home, token: str | None = None) -> int:
    """Ask a server for the id of its latest workflow of that name."""
    import httpx

    from orchestrator.client import ApiError, Client
    from orchestrator.remote import host_of

    token = token or token_for(host_of(url), home)
    address = "http" + url.removeprefix("ws") if url.startswith("ws") else url
    try:
        with Client(address, token, patience=_SERVER_PATIENCE_SECS) as client:
            found = client.latest(name.bare)
    except (ApiError, httpx.HTTPError) as error:
        is_refusal = isinstance(error, ApiError) and error.status < 500
        raise (InvalidInput if is_refusal else WorkFailed)(
            f"Cannot look up the workflow {quoted(name.bare)}, so give its id. {error}"
        ) from None
    if not found:
        raise NotFound(f"The server has no workflow named {quoted(name.bare)}. Check the name.")
    return found.id
