"""Finds the folder in which the caller's work is to run."""

import os
from contextlib import suppress

from protocol.errors import InvalidInput


def current_folder() -> str:
    """Return the working directory. Raise InvalidInput if it is gone or its path is not UTF-8."""
    try:
        return os.getcwd().encode().decode()
    except (OSError, UnicodeEncodeError):
        raise InvalidInput(
            "The current folder is gone, or its path is not UTF-8. Change to another."
        ) from None


def as_named(path: str = ".") -> str:
    """Make a path absolute, keeping any link through which the user's shell entered this folder.

    What is stored for later use then follows that link when it is pointed elsewhere.
    """
    if os.path.isabs(path):
        return os.path.normpath(path)
    named = os.environ.get("PWD", "")
    with suppress(OSError, UnicodeEncodeError):
        if os.path.isabs(named.encode()) and os.path.samefile(named, "."):
            whole = os.path.normpath(os.path.join(named, path))
            if os.path.realpath(whole) == os.path.realpath(path):  # A `..` may leave the link.
                return whole
    return os.path.normpath(os.path.join(current_folder(), path))
