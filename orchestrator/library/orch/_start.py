"""The script with which a worker starts a process for Python jobs, in any interpreter.

It loads this package from where it lies, so that the interpreter needs nothing installed.
"""

import sys

if __name__ == "__main__":
    if sys.version_info < (3, 9):  # noqa: UP036
        sys.exit("A Python job needs Python 3.9 or later. Name another with `interpreter`.")
    import importlib.util
    import os

    here = os.path.dirname(os.path.realpath(__file__))
    sys.path[:] = [folder for folder in sys.path if os.path.realpath(folder) != here]
    spec = importlib.util.spec_from_file_location("orch", os.path.join(here, "__init__.py"))
    assert spec and spec.loader
    sys.modules["orch"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules["orch"])
    importlib.import_module("orch._host").serve()
