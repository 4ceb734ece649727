"""Finds the folder in which the caller's work is to run."""

import os

from protocol.errors import InvalidInput


def current_folder() -> str:
    """Return the working directory. Raise InvalidInput if it is gone or its path is not UTF-8."""
    try:
        return os.getcwd().encode().decode()
    except (OSError, UnicodeEncodeError):
        raise InvalidInput(
            "The current folder is gone, or its path is not UTF-8. Change to another."
        ) from None
