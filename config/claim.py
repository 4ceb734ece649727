"""Gives a home folder on a shared file system to one host at a time.

Locks and process ids mean nothing from one host to another. So the link `host` names the only host
that may write. Its processes renew the claim while they run, and the last of them removes it.
"""

import fcntl
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from protocol.errors import InvalidInput

RENEW_SECS = 10
LAPSE_SECS = 120  # Longer than NFS caches a file's times.
_BRIEF_SECS = 3  # A claim this new may be that of a command that is about to end.


class Claim:
    """This host's claim on a home folder. `kind` is the type of its file system."""

    def __init__(self, folder: Path, kind: str) -> None:
        self._folder, self._kind, self._host = folder, kind, os.uname().nodename
        self._link = folder / "host"

    @property
    def owner(self) -> str | None:
        with suppress(FileNotFoundError):
            return os.readlink(self._link)
        return None

    @property
    def is_ours(self) -> bool:
        return self.owner == self._host

    def refusal(self) -> InvalidInput:
        """Return the error for a change that is asked for while the claim is not this host's."""
        if not (owner := self.owner):
            return InvalidInput(f"{self._folder} was in use on another host. Try again.")
        return InvalidInput(
            f"{self._folder} is on {self._kind} and belongs to the host {owner} while orch runs "
            "there, so it can only be read here: SQLite cannot be shared between hosts. Work "
            "there, wait, or name another folder with --home. If neither orch nor its jobs run "
            f"there any more, remove {self._link}."
        )

    @contextmanager
    def held(self, has_jobs: Callable[[], bool]) -> Iterator[bool]:
        """Hold the claim during the block if it can be had, and yield whether it is held.

        `has_jobs` says whether jobs were left running on the owner, which then keeps its claim.
        """
        with self._heartbeat_file(self._host).open("a") as heartbeat:
            fcntl.flock(heartbeat, fcntl.LOCK_SH)  # Only this host's processes lock this file.
            if not self._take(has_jobs):
                yield False
                return
            leaving = threading.Event()
            threading.Thread(target=self._renew, args=(leaving,), daemon=True).start()
            try:
                yield True
            finally:
                leaving.set()
                with suppress(OSError):
                    fcntl.flock(heartbeat, fcntl.LOCK_UN)
                    fcntl.flock(heartbeat, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    if self.is_ours and not has_jobs():
                        self._link.unlink()

    def _heartbeat_file(self, host: str) -> Path:
        """Return the file whose modification time is the host's last heartbeat."""
        return self._folder / f"host.{host}"

    def _take(self, has_jobs: Callable[[], bool]) -> bool:
        own = self._heartbeat_file(self._host)
        began = time.monotonic()
        while True:
            own.touch()  # This also reads the file server's clock, which all hosts share.
            now = own.stat().st_mtime
            with suppress(FileExistsError):
                self._link.symlink_to(self._host)  # Creating a symlink is atomic, even on NFS.
            with suppress(FileNotFoundError):
                if (owner := os.readlink(self._link)) == self._host:
                    self._note_allocation()
                    return True
                if self._has_lapsed(owner, now, has_jobs):
                    # If several hosts race here, only one can remove the heartbeat file.
                    self._heartbeat_file(owner).unlink()
                    self._link.unlink()
                elif max(now - self._link.lstat().st_mtime, time.monotonic() - began) > _BRIEF_SECS:
                    return False
            time.sleep(0.05)

    def _note_allocation(self) -> None:
        """Record whether this runs in a Slurm job, whose end leaves no process behind."""
        with suppress(OSError):  # The disk may be full.
            self._heartbeat_file(self._host).write_text(
                "slurm" if "SLURMD_NODENAME" in os.environ else ""
            )

    def _has_lapsed(self, owner: str, now: float, has_jobs: Callable[[], bool]) -> bool:
        try:
            # Opening the file makes NFS fetch its times again.
            with self._heartbeat_file(owner).open() as heartbeat:
                is_silent = now - os.fstat(heartbeat.fileno()).st_mtime > LAPSE_SECS
                return is_silent and (bool(heartbeat.read()) or not has_jobs())
        except FileNotFoundError:
            return False  # An earlier release made the claim, and never renews one.

    def _renew(self, leaving: threading.Event) -> None:
        while not leaving.wait(RENEW_SECS):
            with suppress(OSError):
                os.utime(self._heartbeat_file(self._host))
