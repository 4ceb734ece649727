"""Gives a run a git worktree and a branch of its own, and commits its changes there.

Each run has a folder under `worktrees/` in the home folder, since its state folder may be in the
user's tree. A record there names the worktree and the branch before either exists, and says whether
the checkout is whole. So the next attempt can finish or redo any step that was cut short.
"""

import os
import secrets
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from agents.ai_run.progress import write_json
from agents.ai_run.repositories import Git, GitFailed, explaining_file_errors, lock_worktree_list
from agents.ai_run.repositories import WorktreeError as WorktreeError
from agents.git import REDIRECTIONS
from config.home import Home
from config.syncing import make_folder
from protocol.ai_runs import Order

BRANCH_PREFIX = "orch/"
_RECORD = "worktree.json"
_AIDERS_FILES = (":(glob)**/.aider*", ":(glob)**/.aider*/**")


class Worktree(Struct, frozen=True):
    """The record of a run's worktree, which outlasts the worktree itself."""

    path: str
    repository: str  # The git folder that all the repository's worktrees share.
    subfolder: str
    base_commit: str
    last_commit: str | None = None
    is_whole: bool = False

    @property
    def folder(self) -> str:
        """Return the folder to run in."""
        return str(Path(self.path, self.subfolder))

    @property
    def branch(self) -> str:
        return BRANCH_PREFIX + Path(self.path).name

    @property
    def ref(self) -> str:
        return f"refs/heads/{self.branch}"

    @property
    def git_folder(self) -> Path:
        """Return where git keeps this worktree's HEAD and index."""
        return Path(self.repository, "worktrees", Path(self.path).name)

    @property
    def has_files(self) -> bool:
        return self.is_whole and os.path.isdir(self.path)

    @property
    def git(self) -> Git:
        """Return git for the worktree. It does not rely on `.git`, which a tool may delete."""
        return Git(self.path, {"GIT_DIR": str(self.git_folder), "GIT_WORK_TREE": self.path})

    @property
    def shared_git(self) -> Git:
        """Return git for the repository's branches and commits."""
        return Git(self.repository, {"GIT_DIR": self.repository})


class WorktreeState(Struct, frozen=True):
    """What is left after an attempt. `branch` and `path` are None if they were removed."""

    branch: str | None
    base_commit: str
    path: str | None


@explaining_file_errors()
def enter(order: Order, workspace: str) -> Worktree:
    """Return the run's worktree, and make it if need be. Raises WorktreeError.

    This also drops variables such as GIT_DIR from the environment, because they would lead the
    tool and the check back to the user's own tree.
    """
    for name in REDIRECTIONS:
        os.environ.pop(name, None)
    user_git = Git(workspace)
    repository, subfolder = _locate(user_git)
    own_folder = parent_folder(Home.locate()).resolve() / order.name
    worktree = recorded(own_folder)
    if worktree and worktree.repository != repository:
        raise WorktreeError(
            f"This run's worktree belongs to {worktree.repository}, but {workspace} is now in "
            "another repository. Start a new run with `orch rerun`."
        )
    if not worktree or not (worktree.has_files or user_git.commit_of(worktree.ref)):
        base = _base(user_git, subfolder)
        path = worktree.path if worktree else _new_path(own_folder)
        worktree = Worktree(path, repository, subfolder, base)
        _save(worktree)
    _clear_locks(worktree)
    if not worktree.has_files:
        worktree = _check_out(worktree)
    worktree = replace(worktree, subfolder=subfolder)
    os.makedirs(worktree.folder, exist_ok=True)
    return worktree


@explaining_file_errors()
def finish(worktree: Worktree, message: str, is_final: bool) -> WorktreeState:
    """Commit all changes on the run's branch. Raises WorktreeError.

    If `is_final` is set and nothing has changed since the base, remove the worktree and branch.
    """
    git = worktree.git.with_identity()
    _clear_locks(worktree)
    tree = snapshot(worktree)
    # The tool may have made commits of its own, even after it left the branch.
    tips = [tip for name in (worktree.ref, "HEAD") if (tip := git.commit_of(name))]
    parents = git("merge-base", "--independent", *tips or [worktree.base_commit]).split()
    commit = parents[0]
    if len(parents) > 1 or git.tree_of(commit) != tree:
        options = [word for parent in parents for word in ("-p", parent)]
        text = message.replace("\0", "").strip().encode(errors="replace") + b"\n"
        commit = git("commit-tree", "--no-gpg-sign", *options, tree, stdin=text)
    git("update-ref", worktree.ref, commit)
    git("symbolic-ref", "HEAD", worktree.ref)
    git("reset", "--quiet")
    _save(worktree := replace(worktree, last_commit=commit))
    if is_final and commit == worktree.base_commit:
        remove(worktree)
        if delete_branch(worktree):
            return WorktreeState(None, worktree.base_commit, None)
        return WorktreeState(worktree.branch, worktree.base_commit, None)
    return WorktreeState(worktree.branch, worktree.base_commit, worktree.path)


def parent_folder(home: Home) -> Path:
    """Return the folder that holds each run's own folder, which has the run's name."""
    return home.path / "worktrees"


@explaining_file_errors()
def recorded(folder: Path) -> Worktree | None:
    """Return the record in a run's own folder, if it has one. Raises WorktreeError."""
    file = folder / _RECORD
    try:
        return msgspec.json.decode(file.read_bytes(), type=Worktree)
    except FileNotFoundError:
        return None
    except msgspec.DecodeError as error:
        raise WorktreeError(f"{file} is damaged: {error}. Delete it to start afresh.") from None


@explaining_file_errors()
def snapshot(worktree: Worktree) -> str:
    """Return the id of a tree that has the worktree's files as they are now, without aider's own.

    It uses a copy of the index, so a tool that is at work there notices nothing.
    """
    with tempfile.TemporaryDirectory(prefix="orch-") as scratch:
        index = os.path.join(scratch, "index")
        git = worktree.git.with_variables(GIT_INDEX_FILE=index)
        try:
            shutil.copy2(worktree.git_folder / "index", index)  # git goes by its time too.
        except FileNotFoundError:
            git("read-tree", "HEAD")
        git("add", "--all")
        added = ("diff-index", "--cached", "--name-only", "-z", "--diff-filter=A")
        if aider_files := git.read(*added, worktree.base_commit, "--", *_AIDERS_FILES):
            git("update-index", "--force-remove", "-z", "--stdin", stdin=aider_files)
        return git("write-tree")


@explaining_file_errors()
def remove(worktree: Worktree) -> None:
    """Delete the worktree, whatever it holds, and leave its branch.

    git's own commands refuse a half-made worktree, or else prune those of the user too.
    """
    _save(replace(worktree, is_whole=False))
    with suppress(FileNotFoundError), lock_worktree_list(worktree.repository):
        shutil.rmtree(worktree.git_folder)
    with suppress(FileNotFoundError):
        for parent, folders, _ in os.walk(worktree.path):  # Some caches are read-only.
            for folder in (Path(parent, name) for name in folders):
                if not (folder.is_symlink() or os.access(folder, os.R_OK | os.W_OK | os.X_OK)):
                    folder.chmod(0o700)
        shutil.rmtree(worktree.path)


@explaining_file_errors()
def delete_branch(worktree: Worktree) -> bool:
    """Delete the branch, unless git refuses, as when it is checked out. Return whether it did."""
    with lock_worktree_list(worktree.repository):
        return worktree.shared_git.attempt("branch", "-D", worktree.branch) is not None


def _locate(user_git: Git) -> tuple[str, str]:
    """Return the shared git folder of the workspace's repository, and its place in the tree."""
    try:
        user_git("rev-parse", "--show-toplevel")
    except GitFailed as error:
        raise WorktreeError(
            f"A worktree needs a workspace in a git repository, and {user_git.folder} is not in "
            f"one that git can use. Name another workspace, or run without a worktree. {error}"
        ) from None
    repository = Path(user_git.folder, user_git("rev-parse", "--git-common-dir")).resolve()
    return str(repository), user_git("rev-parse", "--show-prefix")


def _base(user_git: Git, subfolder: str) -> str:
    """Return the commit to start from, and warn if the user's tree differs from it."""
    if not (base := user_git.commit_of("HEAD")):
        raise WorktreeError(
            f"The repository of {user_git.folder} has no commit for a worktree to start from. "
            "Make a first commit."
        )
    if not user_git.attempt("rev-parse", "--verify", "--quiet", f"{base}:{subfolder}"):
        raise WorktreeError(
            f"Nothing in {user_git.folder} is committed, so a worktree would not have that folder. "
            "Commit it, or name another workspace."
        )
    if user_git.attempt("status", "--porcelain"):
        print(
            f"orch: the worktree starts from commit {base[:12]}, "
            f"without the uncommitted changes in the repository of {user_git.folder}.",
            file=sys.stderr,
        )
    return base


def _new_path(folder: Path) -> str:
    """Choose a path whose last part names the branch too, and is unique across home folders."""
    make_folder(folder, 0o700)
    (folder / ".gitignore").write_text("*\n")  # The home folder may be inside a repository.
    return str(folder / f"{folder.name}-{secrets.token_hex(3)}")


def _check_out(worktree: Worktree) -> Worktree:
    """Make the branch if it is missing, and a worktree in place of any half-made one."""
    remove(worktree)
    git = worktree.shared_git
    if not git.commit_of(worktree.ref):
        git("update-ref", worktree.ref, worktree.base_commit, "")
    with lock_worktree_list(worktree.repository):
        git("worktree", "add", "--no-checkout", worktree.path, worktree.branch)
    worktree.git("reset", "--hard", "--quiet")
    _save(whole := replace(worktree, is_whole=True))
    return whole


def _clear_locks(worktree: Worktree) -> None:
    """Delete the locks that a killed git left on this run's own branch, HEAD and index."""
    for lock in (
        Path(worktree.repository, f"{worktree.ref}.lock"),
        *worktree.git_folder.glob("*.lock"),
    ):
        with suppress(FileNotFoundError, NotADirectoryError):
            lock.unlink()


def _save(worktree: Worktree) -> None:
    write_json(Path(worktree.path).with_name(_RECORD), worktree, is_durable=True)
