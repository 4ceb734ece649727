"""Calls git so that the user's variables and settings do not change what a call means."""

import os

# These would point git at another repository.
REDIRECTIONS = (
    "GIT_DIR",
    "GIT_WORK_TREE",
    "GIT_INDEX_FILE",
    "GIT_COMMON_DIR",
    "GIT_OBJECT_DIRECTORY",
    "GIT_QUARANTINE_PATH",
    "GIT_NAMESPACE",
    "GIT_PREFIX",
)
# These would change what a file's name matches, or the form of a diff.
_PREFERENCES = (
    "GIT_LITERAL_PATHSPECS",
    "GIT_GLOB_PATHSPECS",
    "GIT_NOGLOB_PATHSPECS",
    "GIT_ICASE_PATHSPECS",
    "GIT_DIFF_OPTS",
)
# These override the user's settings that would change what orch reads, guards or writes.
# Who the author is, what is ignored, and hooks and signing stay as the user set them.
_FIXED_SETTINGS = (
    "add.ignoreErrors=false",
    "color.diff=false",
    "color.status=false",
    "commit.cleanup=whitespace",
    "core.abbrev=auto",
    "core.quotePath=off",
    "diff.algorithm=myers",
    "diff.autoRefreshIndex=true",
    "diff.context=3",
    "diff.indentHeuristic=true",
    "diff.interHunkContext=0",
    f"diff.orderFile={os.devnull}",
    "diff.relative=false",
    "diff.renames=true",
    "diff.submodule=short",
    "diff.suppressBlankEmpty=false",
    "i18n.commitEncoding=UTF-8",
    "i18n.logOutputEncoding=UTF-8",
    "log.showSignature=false",
    "status.aheadBehind=true",
    "status.relativePaths=true",
    "status.renames=true",
    "status.showUntrackedFiles=normal",
)


def command(*arguments: str, settings: tuple[str, ...] = ()) -> list[str]:
    """Return the words of a git command, with these settings besides the fixed ones."""
    overrides = (word for setting in _FIXED_SETTINGS + settings for word in ("-c", setting))
    return ["git", "--no-optional-locks", *overrides, *arguments]


def environment() -> dict[str, str]:
    """Return the environment in which to run such a command."""
    kept = {k: v for k, v in os.environ.items() if k not in REDIRECTIONS + _PREFERENCES}
    return kept | {"LC_ALL": "C"}
