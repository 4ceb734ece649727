"""The folder that holds all state."""

import errno
import os
import stat
from functools import cached_property
from pathlib import Path

from msgspec import Struct

from config.syncing import make_folder
from protocol.errors import InvalidInput


class Home(Struct, frozen=True, dict=True):
    """The paths inside the home folder, which holds the database and all other state."""

    path: Path
    config: Path | None = None  # A settings file that was named, and so must exist.

    @classmethod
    def locate(cls, given: str | None = None, config: str | None = None) -> "Home":
        """Return the home folder: the one given, or else ORCH_HOME, or else ~/.orch."""
        chosen = given or os.environ.get("ORCH_HOME") or "~/.orch"
        config = config or os.environ.get("ORCH_CONFIG")
        return cls(_absolute(chosen), _absolute(config) if config else None)

    @cached_property
    def settings_file(self) -> Path:
        return self.config or self.path / "config.toml"

    @cached_property
    def database(self) -> Path:
        return self.path / "orch.db"

    @cached_property
    def reserve(self) -> Path:
        return self.path / "reserve"

    @cached_property
    def used_tickets(self) -> Path:
        return self.path / "used-tickets"

    @cached_property
    def spool(self) -> Path:
        return self.path / "spool"

    @cached_property
    def doorbell(self) -> Path:
        return self.path / "doorbell"

    @cached_property
    def news_bell(self) -> Path:
        return self.path / "news"

    @cached_property
    def token(self) -> Path:
        return self.path / "token"

    @cached_property
    def runner_token(self) -> Path:
        """Return the file with the running server's token, which signs the links for signing in.

        It is written whether the token came from the environment or from the token file.
        """
        return self.path / "runner.token"

    @cached_property
    def signing_key(self) -> Path:
        """Return the file with the key that signs the credentials of jobs and allocations."""
        return self.path / "signing.key"

    @cached_property
    def nodes_address(self) -> Path:
        """Return the file with the address that was chosen for the server of compute nodes."""
        return self.path / "nodes.address"

    def last_port(self, host: str) -> Path:
        """Return the file with the port of the last server that listened on this address."""
        return self.path / f"port.{host}"

    @cached_property
    def worker_log(self) -> Path:
        return self.path / "workers.log"

    def prepare(self) -> None:
        """Create the folder and make it private, because it holds commands and environments."""
        try:
            make_folder(self.path, 0o700)
            found = self.path.stat()
            if found.st_uid != os.geteuid() or found.st_mode & stat.S_ISVTX:
                raise InvalidInput(
                    f"{self.path}: the home folder must be yours alone. "
                    "Name another with --home or ORCH_HOME."
                )
            if found.st_mode & 0o077:
                self.path.chmod(0o700)
            self.spool.mkdir(mode=0o700, exist_ok=True)
            # Never open a database that exists: closing it would drop this process's locks.
            if not self.database.exists():
                os.close(os.open(self.database, os.O_CREAT | os.O_WRONLY, 0o600))
            if not (self.database.is_file() and os.access(self.database, os.R_OK | os.W_OK)):
                raise OSError(
                    errno.EACCES, f"{self.database.name} is not a file that you may write"
                )
        except OSError as error:
            raise InvalidInput(
                f"{self.path}: cannot use it as the home folder: {error.strerror}. "
                "Name another with --home or ORCH_HOME."
            ) from None


def _absolute(path: str) -> Path:
    return Path(os.path.abspath(os.path.expanduser(path)))
