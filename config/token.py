"""Finds or creates the API's main token."""

import os
import re
import secrets
import tempfile
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path

from config.home import Home
from protocol.addresses import is_loopback
from protocol.errors import InvalidInput

VARIABLE = "ORCH_API_TOKEN"
# A runner gives its jobs these two, since they cannot reach the database.
URL_VARIABLE = "ORCH_RUNNER_URL"
TOKEN_FILE_VARIABLE = "ORCH_RUNNER_TOKEN_FILE"
# A server sends a job's credential in this variable, and the runner moves it into that file.
CREDENTIAL_VARIABLE = "ORCH_RUNNER_CREDENTIAL"
_SHORTEST_TELLING = 12  # A shorter token may turn up in another variable by chance.


def is_issued(token: str) -> bool:
    """Return whether this is a named token, or the credential of a job or an allocation."""
    return token.startswith(("orch_token_", "orch_job_", "orch_allocation_"))


def find_token(home: Home | None) -> str | None:
    """Return the token from ORCH_API_TOKEN or else the home folder, or None if there is none."""
    if token := os.environ.get(VARIABLE):
        return _checked(token, VARIABLE)
    return stored_token(home) if home else None


def stored_token(home: Home) -> str | None:
    """Return the token in the home folder, or None if there is none."""
    try:
        return _checked(home.token.read_text(errors="replace").strip(), str(home.token))
    except FileNotFoundError:
        return None


def ensure_token(home: Home) -> str:
    """Return the main token, creating one in the home folder if there is none.

    An issued token in ORCH_API_TOKEN is passed over. It is there for a client, and a server that
    took it as its own would give it every right.
    """
    home.prepare()
    if (token := find_token(None)) and not is_issued(token):
        return token
    while not (token := stored_token(home)):
        create_secret_file(home.token)
    return token


def replace_token(home: Home) -> str:
    """Replace the token in the home folder in one step, and return the new one."""
    draft = home.path / f"token.{secrets.token_hex(4)}"
    try:
        create_secret_file(draft)
        token = draft.read_text().strip()
        draft.replace(home.token)
    except OSError as error:
        raise InvalidInput(
            f"{home.token}: cannot write it: {error.strerror}. Check the disk."
        ) from None
    return token


def create_secret_file(path: Path) -> None:
    """Write a random secret to a private file, unless the file exists."""
    # Linking makes the file appear atomically. If two processes race, the first one wins.
    with tempfile.NamedTemporaryFile("w", dir=path.parent) as draft, suppress(FileExistsError):
        print(secrets.token_urlsafe(32), file=draft, flush=True)
        os.fsync(draft.fileno())
        os.link(draft.name, path)


def without_tokens(
    environment: Mapping[str, str], tokens: Collection[str], kept: Collection[str] = ()
) -> dict[str, str]:
    """Return the environment without ORCH_API_TOKEN, or any variable that holds one of `tokens`.

    The variables that are named in `kept` stay in any case.
    """
    telling = [one for one in tokens if len(one) >= _SHORTEST_TELLING]
    return {
        name: value
        for name, value in environment.items()
        if name in kept or not (name == VARIABLE or any(one in value for one in telling))
    }


def _checked(token: str, place: str) -> str:
    if not re.fullmatch(r"[!-~]+", token):
        raise InvalidInput(f"{place}: a token is printable ASCII with no spaces. Replace it.")
    return token


def publish_token(home: Home, token: str) -> None:
    """Write the running server's token for `orch dashboard` to sign its links with.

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
