"""Runs the git commands behind worktrees, with no hook, signature or question to hold them up."""

import fcntl
import os
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from agents import git

_SETTINGS = (
    f"core.hooksPath={os.devnull}",
    "core.fsmonitor=false",
    "core.fsync=committed,reference",
    "core.ignoreStat=false",
    "core.safecrlf=false",
    "core.sparseCheckout=false",
    "core.splitIndex=false",
    "submodule.recurse=false",
    "user.useConfigOnly=true",
)


class WorktreeError(Exception):
    """A worktree cannot be made, read or committed. The message is for a person."""


class GitFailed(WorktreeError):
    """git ran, and exited with an error."""


@dataclass(frozen=True)
class Git:
    """Runs git in one folder. Each method raises WorktreeError if git cannot be started."""

    folder: str
    variables: Mapping[str, str] = field(default_factory=dict)

    def __call__(self, *arguments: str, stdin: bytes = b"") -> str:
        """Return a command's output, without its last newline. Raises GitFailed."""
        return os.fsdecode(self.read(*arguments, stdin=stdin)).removesuffix("\n")

    def read(self, *arguments: str, stdin: bytes = b"", most: int = -1) -> bytes:
        """Return a command's output, and stop it after `most` bytes. Raises GitFailed."""
        with tempfile.TemporaryFile() as given, tempfile.TemporaryFile() as errors:
            given.write(stdin)
            given.seek(0)
            try:
                process = subprocess.Popen(
                    git.command(*arguments, settings=_SETTINGS),
                    cwd=self.folder,
                    env=git.environment() | {"GIT_TERMINAL_PROMPT": "0", **self.variables},
                    stdin=given,
                    stdout=subprocess.PIPE,
                    stderr=errors,
                )
            except OSError as error:
                remedy = "Install git." if error.filename == "git" else "Check that folder."
                raise WorktreeError(
                    f"Cannot run git in {self.folder}: {error.strerror}. {remedy}"
                ) from None
            with process:
                assert process.stdout
                output = process.stdout.read(most)
            if process.returncode and len(output) != most:
                errors.seek(0)
                complaint = errors.read(2_000).decode(errors="replace").strip()
                raise GitFailed(f"git {arguments[0]} failed in {self.folder}: {complaint}")
            return output

    def attempt(self, *arguments: str) -> str | None:
        """Return a command's output, or None if it fails."""
        try:
            return self(*arguments)
        except GitFailed:
            return None

    def commit_of(self, name: str) -> str | None:
        """Return the id of the commit that has this name, if there is one."""
        return self.attempt("rev-parse", "--verify", "--quiet", f"{name}^{{commit}}")

    def tree_of(self, commit: str) -> str:
        return self("rev-parse", f"{commit}^{{tree}}")

    def with_variables(self, **variables: str) -> "Git":
        return Git(self.folder, {**self.variables, **variables})

    def with_identity(self) -> "Git":
        """Return a Git that commits as the user, or as orch if they have set no identity."""
        variables: dict[str, str] = {}
        for role in ("AUTHOR", "COMMITTER"):
            if not self.attempt("var", f"GIT_{role}_IDENT"):
                variables |= {f"GIT_{role}_NAME": "orch", f"GIT_{role}_EMAIL": "orch@localhost"}
        return self.with_variables(**variables)


@contextmanager
def lock_worktree_list(repository: str) -> Iterator[None]:
    """Keep other runs from changing the list of worktrees, which git cannot read half written."""
    descriptor = os.open(repository, os.O_RDONLY)
    try:
        with suppress(OSError):  # Some network file systems cannot lock a folder.
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


@contextmanager
def explaining_file_errors() -> Iterator[None]:
    """Turn an OSError into a WorktreeError."""
    try:
        yield
    except OSError as error:
        raise WorktreeError(
            f"Cannot use {error.filename or 'the worktree'}: {error.strerror}. "
            "Check its permissions and its disk."
        ) from None
