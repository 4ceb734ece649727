"""What users are shown of a run's worktree: its changes, and what pruning does with it."""

from protocol.views import Pruned, View


class ChangedFile(View, frozen=True):
    """One file of a diff. A binary file has no counts of lines."""

    path: str
    added: int | None
    deleted: int | None
    renamed_from: str | None = None


class Diff(View, frozen=True):
    """A run's changes since its base commit. `branch` is None if it has been deleted."""

    job_id: int
    branch: str | None
    base_commit: str
    files: list[ChangedFile]
    patch: str | None  # It is None if only the files were asked for.
    truncated: bool


class PrunedWorktree(View, frozen=True):
    """What pruning does with the worktree and the branch of one old run."""

    workflow_id: int
    path: str | None  # These two are None if they were gone already.
    branch: str | None
    deletes_branch: bool = False
    kept_because: str | None = None  # If it is set, the worktree and its workflow are kept.


class PrunedWithWorktrees(Pruned, frozen=True):
    """The workflows that were pruned or, in a dry run, would be, and their worktrees."""

    worktrees: list[PrunedWorktree]


class Deleted(View, frozen=True):
    """A workflow that was deleted on request, and what became of its worktrees."""

    id: int
    name: str
    worktrees: list[PrunedWorktree]
