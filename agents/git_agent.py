"""The built-in agent that inspects one git repository and commits to it."""

import os
import subprocess
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from agents import git
from agents.harness import Payload, Refusal, own_settings, serve
from protocol.agents import Result

Name = Annotated[str, Meta(min_length=1, pattern="^[^\0]*$")]

_WITH_SUBMODULES = "--ignore-submodules=none"
_PLAIN_DIFF = ("--no-ext-diff", "--no-textconv", "--src-prefix=a/", "--dst-prefix=b/")
_LOG_FIELDS = {"commit": "%H", "author": "%an", "date": "%aI", "subject": "%s"}


class Diff(Payload, frozen=True):
    """The payload of `git_diff`."""

    files: list[Name] | Name = []
    staged: bool = False


class Log(Payload, frozen=True):
    """The payload of `git_log`."""

    limit: Annotated[int, Meta(ge=1, le=10_000)] = 10


class Add(Payload, frozen=True):
    """The payload of `git_add`."""

    files: Annotated[list[Name], Meta(min_length=1)] | Name


class Commit(Payload, frozen=True):
    """The payload of `git_commit`."""

    message: Name


def git_status(_: Payload) -> Result:
    """Show the branch and the files that have changed."""
    return Result("text", _git("status", "--short", "--branch", _WITH_SUBMODULES, "--", "."))


def git_diff(asked: Diff) -> Result:
    """Show the changes that are not staged, or those that are."""
    options = [*_PLAIN_DIFF, _WITH_SUBMODULES, *(["--cached"] if asked.staged else [])]
    _git("rev-parse", "--git-dir")  # Outside a repository, `git diff` would compare any two files.
    return Result("text", _git("diff", *options, "--", *_inside(asked.files or ".")))


def git_log(asked: Log) -> Result:
    """List the latest commits."""
    form = "--format=" + "%x00".join(_LOG_FIELDS.values())
    lines = _git("log", f"--max-count={asked.limit}", form, "--ignore-missing", "HEAD", "--")
    rows = (line.split("\0") for line in lines.split("\n") if line)
    return Result("json", [dict(zip(_LOG_FIELDS, row, strict=False)) for row in rows])


def git_add(asked: Add) -> Result:
    """Stage files for the next commit."""
    return Result("text", _git("add", "--verbose", "--", *_inside(asked.files)))


def git_commit(asked: Commit) -> Result:
    """Commit the staged changes, unless some are outside the configured folder."""
    staged = ("diff", "--cached", "--name-only", "--no-renames", _WITH_SUBMODULES)
    _git("rev-parse", "--git-dir")
    if _git(*staged) != _git(*staged, "--", "."):
        raise Refusal(403, f"Changes outside {_repository()} are staged. Commit or unstage those.")
    output = _git("commit", "--file=-", stdin=asked.message)
    return Result("text", output, {"commit": _git("rev-parse", "HEAD").strip()})


def _repository() -> Path:
    folder = Path(own_settings().repository or ".").resolve()
    if not folder.is_dir():
        raise Refusal(400, f"{folder} is not a folder. Correct `repository` in the settings.")
    return folder


def _inside(files: list[str] | str) -> list[str]:
    """Return the file names as a list. Raises Refusal if one is outside the repository."""
    root = _repository()
    names = [files] if isinstance(files, str) else files
    for name in names:
        path = root / name
        # git tracks a symlink as a file, so only its parent folders are resolved.
        if not Path(os.path.normpath(path.parent.resolve() / path.name)).is_relative_to(root):
            raise Refusal(403, f"{name!r} is outside {root}. Name a file inside it.")
    return names


def _git(*arguments: str, stdin: str = "") -> str:
    root = _repository()
    variables = {}
    if own_settings().repository:  # Never a repository that merely contains the one named.
        variables["GIT_CEILING_DIRECTORIES"] = str(root.parent)
    done = subprocess.run(
        git.command("--literal-pathspecs", *arguments),
        cwd=root,
        env=git.environment() | variables,
        input=stdin.encode(),
        capture_output=True,
    )
    if done.returncode:
        complaint = (done.stderr or done.stdout).decode(errors="replace").strip()
        is_busy = ".lock': File exists" in complaint
        raise Refusal(503 if is_busy else 400, f"git {arguments[0]} in {root}: {complaint}")
    return done.stdout.decode(errors="replace")


if __name__ == "__main__":
    serve(git_status, git_diff, git_log, git_add, git_commit)
