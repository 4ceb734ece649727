"""Shows what a run has changed in its worktree."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import trio

from agents.ai_run import worktrees
from agents.ai_run.worktrees import Worktree, WorktreeError
from orchestrator.operations.prompts.run_folders import run_folders
from orchestrator.store.db.database import Store
from orchestrator.store.queries import jobs
from orchestrator.store.service import upkeep
from protocol.errors import Conflict, NotFound
from protocol.worktrees import ChangedFile, Diff

T = TypeVar("T")

_COMPARE = ("diff-tree", "-r", "--find-renames", "--no-ext-diff", "--no-textconv")


async def diff(
    store: Store,
    job: str,
    workflow_id: int | None = None,
    stat: bool = False,
    limit: int | None = None,
) -> Diff:
    """Return a run's changes since its base commit, with those that are not yet committed.

    With `stat` there is no patch. The patch, and the list of files, are each cut at `limit` bytes.
    """
    return await _with_worktree(store, job, workflow_id, partial(_read, stat=stat, limit=limit))


async def patch(store: Store, job: str, workflow_id: int | None = None) -> bytes:
    """Return the same changes exactly, with binary files, in the form that `git apply` takes."""

    def read(worktree: Worktree, _: int) -> bytes:
        return worktree.shared_git.read(*_COMPARE, "--binary", *_ends(worktree))

    return await _with_worktree(store, job, workflow_id, read)


async def _with_worktree(
    store: Store, job: str, workflow_id: int | None, read: Callable[[Worktree, int], T]
) -> T:
    """Call `read` in a thread, with the job's worktree and the job's id."""
    found = await store.read(jobs.find, job, workflow_id)
    runs = await store.read(upkeep.ai_runs_of, found.workflow_id)
    parent = worktrees.parent_folder(store.home)
    try:
        for folder in run_folders(parent, [found.id], runs.created_at) if runs else ():
            if worktree := worktrees.recorded(folder):
                return await trio.to_thread.run_sync(read, worktree, found.id)
    except WorktreeError as error:
        raise Conflict(f"The changes of job {found.id} cannot be read. {error}") from None
    raise NotFound(
        f"Job {found.id} has no worktree on this host. "
        "A run gets one when it starts, if it was given --worktree."
    )


def _ends(worktree: Worktree) -> tuple[str, str]:
    """Return the base, and the latest of the run's work that is still there."""
    if worktree.has_files:
        return worktree.base_commit, worktrees.snapshot(worktree)
    tip = worktree.shared_git.commit_of(worktree.ref)
    return worktree.base_commit, tip or worktree.last_commit or worktree.base_commit


def _read(worktree: Worktree, job_id: int, stat: bool, limit: int | None) -> Diff:
    git, ends = worktree.shared_git, _ends(worktree)
    most = -1 if limit is None else limit + 1
    counts = git.read(*_COMPARE, "--numstat", "-z", *ends, most=most)
    text = b"" if stat else git.read(*_COMPARE, "--patch", *ends, most=most)
    return Diff(
        job_id,
        worktree.branch if git.commit_of(worktree.ref) else None,
        worktree.base_commit,
        list(_files(counts[:limit].decode(errors="replace"))),
        None if stat else text[:limit].decode(errors="replace"),
        truncated=most in (len(counts), len(text)),
    )


def _files(counts: str) -> Iterator[ChangedFile]:
    """Parse the output of `--numstat -z`, and drop a last entry that was cut short."""
    fields = iter(counts.split("\0")[:-1])
    for entry in fields:
        added, deleted, name = entry.split("\t", 2)
        before, path = (None, name) if name else (next(fields, ""), next(fields, ""))
        if path:
            lines = (None, None) if added == "-" else (int(added), int(deleted))
            yield ChangedFile(path, lines[0], lines[1], before)
