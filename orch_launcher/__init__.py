"""The `orch` program. It keeps the user's modules from shadowing the ones that orch imports.

This is outside `orchestrator`, because a user's project may well have a module of that name.
"""

import atexit
import gc
import os
import sys


def main() -> None:
    """Run the command line, with the folders of PYTHONPATH searched last.

    The variable itself is left alone, so that jobs get it.
    """
    if given := os.environ.get("PYTHONPATH"):
        theirs = {_absolute(folder) for folder in given.split(os.pathsep)}
        theirs.discard(os.path.dirname(os.path.dirname(__file__)))
        installed = (os.path.join(sys.prefix, "lib"), os.path.join(sys.base_prefix, "lib"))
        sys.path.sort(key=lambda one: _absolute(one) in theirs and not one.startswith(installed))

    from orchestrator.cli.main import main as run

    run()


def program() -> None:
    """Run the `orch` console script: call `main`, and exit without the interpreter's teardown.

    The teardown frees each module, and would take a twentieth of a short run. Threads are still
    joined, and exit handlers still run.
    """
    exit_codes: list[int] = []
    atexit.register(_exit_at_once, exit_codes)  # It is registered first, so it runs last.
    gc.disable()  # The command line turns it on once it has imported its command.
    try:
        main()
    except SystemExit as done:
        if isinstance(done.code, int):
            exit_codes.append(done.code)
        raise


def _exit_at_once(exit_codes: list[int]) -> None:
    try:
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()
    except (OSError, ValueError):
        return  # Python reports this as it exits.
    if exit_codes:
        os._exit(exit_codes[0])


def _absolute(folder: str) -> str:
    try:
        return os.path.abspath(folder)
    except OSError:  # The current folder is gone.
        return folder
