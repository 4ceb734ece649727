"""The library alone, in an environment whose own modules have the names of ours."""

import shutil
import subprocess
import sys
import venv
from pathlib import Path

import pytest

from tests.support.manual import ROOT
from tests.support.orch import ORCH


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    root = tmp_path_factory.mktemp("apart")
    venv.create(root / "env", symlinks=True)
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", root]
    subprocess.run(build, cwd=ROOT / "orchestrator/library", check=True, capture_output=True)
    python = root / "env/bin/python"
    pip = [sys.executable, "-m", "pip", "--python", python, "install", "--no-index"]
    subprocess.run([*pip, *root.glob("*.whl")], check=True, capture_output=True)
    (site,) = root.glob("env/lib/*/site-packages")
    assert {one.name for one in site.iterdir() if "dist-info" not in one.name} == {"orch"}
    (site / "agents").mkdir()
    (site / "agents/__init__.py").write_text("WHOSE = 'theirs'")
    return python


@pytest.fixture
def script(script, orch, python):
    script.python = python
    (orch.folder / "config.py").write_text("WHOSE = 'theirs too'")
    (orch.folder / "bin").mkdir()
    orch.env["PATH"] = f"{orch.folder}/bin"
    for name in ("bash", "sh"):
        (orch.folder / "bin" / name).symlink_to(shutil.which(name))
    script.write(
        "import agents, config\n@orch.task\ndef whose(): return agents.WHOSE, config.WHOSE",
        "print(orch.run(whose()))",
    )
    return script


pytestmark = pytest.mark.xdist_group("library")


def test_it_finds_the_command_on_the_path_and_leaves_the_users_modules_alone(script, orch):
    (orch.folder / "bin/orch").symlink_to(ORCH)
    assert script.run() == "('theirs', 'theirs too')\n"


def test_it_says_when_the_command_is_missing_or_too_old(script, orch):
    assert "not on PATH" in script.run(code=1)
    (old := orch.folder / "bin/orch").write_text("#!/bin/sh\necho 'No such command' >&2; exit 2")
    old.chmod(0o755)
    assert "too old" in script.run(code=1)


def test_importing_it_loads_nothing_slow(python):
    shown = subprocess.check_output(
        [python, "-c", "import orch, sys; print(*sys.modules)"], text=True
    )
    assert {"subprocess", "json", "inspect", "asyncio", "pickle"}.isdisjoint(shown.split())


def test_mypy_infers_the_results_type(python, tmp_path):
    more = """
@orch.task
async def name(n: int) -> str: return "a"
@orch.task
def loop(n: int) -> float | orch.Job[float]: return loop(n - 1) if n else 0.5
reveal_type(orch.run(total(square.map(range(9)))))
reveal_type(orch.submit(name.map([1])).result())
reveal_type(orch.run((loop(1), square(2))))
reveal_type(square.fn)
"""
    (tmp_path / "typed.py").write_text((ROOT / "docs/examples/squares.py").read_text() + more)
    mypy = [Path(ORCH).with_name("mypy"), "--strict", "--python-executable", python, "typed.py"]
    done = subprocess.run(mypy, cwd=tmp_path, capture_output=True, text=True)
    types = [line.split('"')[1] for line in done.stdout.replace("builtins.", "").splitlines()[:-1]]
    assert types == ["int", "list[str]", "tuple[float, int]", "def (n: int) -> int"], done.stdout
