"""Defines the exit codes of the `orch` command."""

from enum import IntEnum


class Exit(IntEnum):
    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    PENDING_FAILED = 3
    INTERRUPTED = 130
