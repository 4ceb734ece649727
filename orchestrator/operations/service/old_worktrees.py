"""Removes the worktrees and merged branches of a workflow that is pruned, but never any work."""

import os
import shutil
from dataclasses import dataclass, field
from pathlib import Path

import trio
from msgspec.structs import replace

from agents.ai_run import worktrees
from agents.ai_run.worktrees import BRANCH_PREFIX, Worktree, WorktreeError
from orchestrator.operations.prompts.run_folders import run_folders
from orchestrator.store.db.database import Store
from orchestrator.store.service import upkeep
from protocol.worktrees import PrunedWorktree

_SUBMODULE_MODE = "160000"


@dataclass(frozen=True)
class Plan:
    """What pruning one workflow would do. If `keeping` is not empty, it must not be pruned."""

    folders: list[Path]
    keeping: list[PrunedWorktree] = field(default_factory=list)
    removals: dict[Worktree, PrunedWorktree] = field(default_factory=dict)


async def plan(store: Store, workflow_id: int, with_logs: bool) -> Plan:
    """Look at each worktree of the workflow, and change nothing.

    A run's state folder is beside its logs, and goes when they do.
    """
    if not (runs := await store.read(upkeep.ai_runs_of, workflow_id)):
        return Plan([])
    parents = [worktrees.parent_folder(store.home)]
    if with_logs or Path(runs.output_dir).is_relative_to(store.home.path):
        parents.append(Path(runs.output_dir, "ai_runs"))
    folders = [one for at in parents for one in run_folders(at, runs.job_ids, runs.created_at)]
    return await trio.to_thread.run_sync(_plan, workflow_id, folders)


async def carry_out(chosen: Plan) -> list[PrunedWorktree]:
    """Remove the worktrees, merged branches and runs' folders, and return what was done."""
    return await trio.to_thread.run_sync(_carry_out, chosen) if chosen.folders else []


def _plan(workflow_id: int, folders: list[Path]) -> Plan:
    made = Plan(folders)
    for folder in folders:
        worktree = None
        try:
            if not (worktree := worktrees.recorded(folder)):
                continue
            path = worktree.path if os.path.isdir(worktree.path) else None
            if not (path or os.path.isdir(worktree.repository)):
                continue
            tip = worktree.shared_git.commit_of(worktree.ref)
            found = PrunedWorktree(workflow_id, path, worktree.branch if tip else None)
            if why := worktree.has_files and _why_to_keep(worktree, tip or worktree.base_commit):
                made.keeping.append(replace(found, kept_because=why))
            else:
                may_go = tip is not None and _may_delete_branch(worktree, tip)
                made.removals[worktree] = replace(found, deletes_branch=may_go)
        except WorktreeError as error:
            path = worktree.path if worktree else str(folder)
            why = f"Delete it yourself if you do not need it, for it cannot be checked. {error}"
            made.keeping.append(PrunedWorktree(workflow_id, path, None, kept_because=why))
    return made


def _why_to_keep(worktree: Worktree, tip: str) -> str | None:
    """Say what the worktree holds that its branch does not, if anything."""
    git = worktree.git
    if worktrees.snapshot(worktree) != git.tree_of(tip):
        return "It has uncommitted work. Commit that, or delete the folder."
    if git("rev-list", "--max-count=1", "HEAD", "--not", "--branches", "--"):
        return "It has commits that are on no branch. Give them one, or delete the folder."
    for entry in git("ls-tree", "-r", "-z", tip).split("\0"):
        name = entry.partition("\t")[2]
        if entry.startswith(_SUBMODULE_MODE) and Path(worktree.path, name, ".git").exists():
            return f"It has another repository, in {name}. Save that, and delete the folder."
    return None


def _may_delete_branch(worktree: Worktree, tip: str) -> bool:
    """Return whether a branch that is no run's has all its commits, and nobody is on it."""
    git = worktree.shared_git
    for listed in git("worktree", "list", "--porcelain").split("\n\n"):
        lines = listed.split("\n")
        if f"branch {worktree.ref}" in lines and f"worktree {worktree.path}" not in lines:
            return False
    holders = git(
        "for-each-ref", "--format=%(refname)", "--contains", tip, "refs/heads", "refs/remotes"
    )
    return tip == worktree.base_commit or any(
        f"/{BRANCH_PREFIX}" not in one for one in holders.split()
    )


def _carry_out(chosen: Plan) -> list[PrunedWorktree]:
    done = []
    for worktree, foreseen in chosen.removals.items():
        try:
            worktrees.remove(worktree)
            is_deleted = foreseen.deletes_branch and worktrees.delete_branch(worktree)
            done.append(replace(foreseen, deletes_branch=is_deleted))
        except WorktreeError as error:
            done.append(replace(foreseen, deletes_branch=False, kept_because=str(error)))
    for folder in chosen.folders:
        shutil.rmtree(folder, ignore_errors=True)
    return done
