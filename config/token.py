"""Finds or creates the API's bearer token."""

import os
import re
import secrets
import tempfile
from contextlib import suppress

from config.home import Home
from protocol.addresses import is_loopback
from protocol.errors import InvalidInput

VARIABLE = "ORCH_API_TOKEN"
# A runner gives its jobs these two, since they cannot reach the database.
URL_VARIABLE = "ORCH_RUNNER_URL"
TOKEN_FILE_VARIABLE = "ORCH_RUNNER_TOKEN_FILE"


def find_token(home: Home | None) -> str | None:
    """Return the token from ORCH_API_TOKEN or else the home folder, or None if there is none."""
    place, token = VARIABLE, os.environ.get(VARIABLE)
    if not token and home:
        with suppress(FileNotFoundError):
            place, token = str(home.token), home.token.read_text(errors="replace")
            token = token.strip() or " "
    if token and not re.fullmatch(r"[!-~]+", token):
        raise InvalidInput(f"{place}: a token is printable ASCII with no spaces. Replace it.")
    return token or None


def ensure_token(home: Home) -> str:
    """Return the token, creating one in the home folder if there is none."""
    home.prepare()
    while not (token := find_token(home)):
        # Linking makes the file appear atomically. If two processes race, the first one wins.
        with tempfile.NamedTemporaryFile("w", dir=home.path) as draft, suppress(FileExistsError):
            print(secrets.token_urlsafe(32), file=draft, flush=True)
            os.fsync(draft.fileno())
            os.link(draft.name, home.token)
    return token


def publish_token(home: Home, token: str) -> None:
    """Write the running server's token for allocations and sign-in links to read.

    A file that is already right is left alone, so that a server can restart on a full disk.
    """
    path = home.runner_token
    try:
        path.touch(0o600)
        if path.read_bytes() != token.encode():
            path.write_text(token)
    except OSError as error:
        raise InvalidInput(f"{path}: cannot write it: {error.strerror}. Check the disk.") from None


def token_for(host: str, home: Home) -> str:
    """Return the token for a client to send. The home folder's is never sent to another machine."""
    if token := find_token(home if is_loopback(host) else None):
        return token
    raise InvalidInput(
        f"There is no token for {host}. Set {VARIABLE} to what `orch token` prints there."
    )
