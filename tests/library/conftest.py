import subprocess
import sys
from textwrap import dedent, indent

import pytest


class Scripts:
    """Runs Python scripts in the folder and the home folder of an `orch` fixture."""

    def __init__(self, orch):
        self.orch = orch
        self.python = sys.executable

    def write(self, definitions, main):
        text = f"import os, sys, time\nimport orch\n{dedent(definitions)}\n"
        text += f'if __name__ == "__main__":\n{indent(dedent(main), "    ")}\n'
        (self.orch.folder / "script.py").write_text(text)

    def start(self, file="script.py"):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(
            [self.python, file], cwd=self.orch.folder, env=self.orch.env, **pipes
        )

    def run(self, file="script.py", code=0):
        """Return stdout, or stderr if the script is to fail."""
        with self.start(file) as process:
            out, err = process.communicate(timeout=100)
        assert process.returncode == code, out + err
        return err if code else out

    def __call__(self, definitions, main, code=0):
        self.write(definitions, main)
        return self.run(code=code)


@pytest.fixture
def script(orch):
    return Scripts(orch)
