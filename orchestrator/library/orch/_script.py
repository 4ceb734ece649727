"""Tells the processes that run tasks how to import the user's script, and does that there."""

from __future__ import annotations

import os
import sys
from types import ModuleType

from orch._errors import Refused
from orch._tasks import SCRIPT

_VARIABLE = "ORCH_PYTHON_SCRIPT"
_NEEDS_A_GUARD = (
    "{} starts work whenever it is imported, and each process that runs its tasks imports it. "
    'Put the call under `if __name__ == "__main__":`.'
)
_importing: list[str] = []


def environment(has_tasks: bool) -> dict[str, str]:
    """Return the variables with which another process can import what this one has.

    `has_tasks` says that the script itself defines a task. Raises Refused if it cannot be imported.
    """
    import json

    main = sys.modules["__main__"]
    path = getattr(main, "__file__", None)
    path = os.path.abspath(path) if path and os.path.isfile(path) else None
    if _importing:
        raise Refused(_NEEDS_A_GUARD.format(_importing[-1]))
    if has_tasks and not path:
        raise Refused(
            "A task that is defined in a notebook, at the prompt or with -c cannot be imported by "
            "another process. Put it in a file, and import it from there."
        )
    if has_tasks and path and not _is_guarded(main, path):
        raise Refused(_NEEDS_A_GUARD.format(path))
    # A value of one of the script's classes comes back under this module name.
    sys.modules.setdefault(SCRIPT, main)
    script = {"file": path, "package": main.__package__, "argv": sys.argv}
    search = [os.path.abspath(folder) for folder in sys.path]
    return {"ORCH_PYTHON": sys.executable, _VARIABLE: json.dumps({**script, "path": search})}


def _is_guarded(main: ModuleType, path: str) -> bool:
    """Return whether the script's top-level code is now inside a test of its `__name__`."""
    import ast

    frame = sys._getframe()
    while frame.f_back and not (
        frame.f_globals is vars(main) and frame.f_code.co_name == "<module>"
    ):
        frame = frame.f_back
    if frame.f_globals is not vars(main):  # This is another thread, so there is no telling.
        return True
    try:
        with open(path, "rb") as file:
            tree = ast.parse(file.read())
    except (OSError, SyntaxError, ValueError):
        return True
    # An earlier test counts too, since it may have left the script or set a flag.
    tests = (
        node.lineno
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant) and node.value == "__main__"
    )
    return any(line <= frame.f_lineno for line in tests)


def adopt_search_path() -> None:
    """In a task's process, find modules as the script does, or else in the current folder."""
    import json

    script = json.loads(os.environ.get(_VARIABLE, "{}"))
    theirs = script.get("path", [os.getcwd()])
    sys.path[:0] = [folder for folder in theirs if folder not in sys.path]
    sys.argv = script.get("argv", sys.argv)


def imported(name: str) -> ModuleType:
    """In a task's process, import a module by its name or its file. `__main__` is the script."""
    import importlib
    import json

    _importing.append(name)
    try:
        if name == "__main__":
            script = json.loads(os.environ.get(_VARIABLE, "{}"))
            if not script.get("file"):
                raise ImportError("There is no script. Name the function's module.")
            _importing[-1] = script["file"]
            return _from_file(SCRIPT, script["file"], script["package"])
        if name.endswith(".py"):
            sys.path.insert(0, os.path.dirname(os.path.abspath(name)))
            return _from_file(os.path.basename(name)[:-3], name, None)
        return importlib.import_module(name)
    finally:
        _importing.pop()


def _from_file(name: str, path: str, package: str | None) -> ModuleType:
    path = os.path.abspath(path)
    if getattr(sys.modules.get(name), "__file__", None) == path:
        return sys.modules[name]
    module = ModuleType(name)
    module.__file__, module.__package__ = path, package
    names = (name, "__main__") if name == SCRIPT else (name,)
    sys.modules.update(dict.fromkeys(names, module))
    try:
        with open(path, "rb") as file:
            exec(compile(file.read(), path, "exec", dont_inherit=True), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    return module
