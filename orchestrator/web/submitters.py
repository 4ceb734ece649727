"""Works out the folder and the submitter of work that a request starts."""

import os

from orchestrator.store.graph.creating import Submitter
from orchestrator.web.api import Api
from protocol.errors import InvalidInput, quoted


def folder_of(api: Api, cwd: str | None) -> str:
    """Return the folder to run in: `cwd`, which must exist, or else the server's own."""
    if cwd is not None and not (os.path.isabs(cwd) and os.path.isdir(cwd)):
        raise InvalidInput(f"cwd: {quoted(cwd)} is not a folder on the server. Give a full path.")
    return os.path.normpath(cwd or api.folder)


def submitter_of(api: Api, cwd: str | None, output_dir: str = "output") -> Submitter:
    """Return the Submitter for work that arrives through the API."""
    folder = folder_of(api, cwd)
    return Submitter(
        folder, os.path.normpath(os.path.join(folder, output_dir)), None, trigger="api"
    )
