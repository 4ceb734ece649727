"""orch as it is installed, outside the checkout, among files with the names of its own packages.

The new environment borrows its dependencies from this one, unless ORCH_TESTS_FETCH is set.
"""

import ast
import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from importlib.metadata import packages_distributions

import pytest
import trio
from mcp import Client, StdioServerParameters, stdio_client

from tests.support.manual import ROOT
from tests.support.service import Server
from tests.support.sessions import follow
from tests.support.specs import job

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
PACKAGES = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["only-include"]
FETCHES = bool(os.environ.get("ORCH_TESTS_FETCH"))


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


def commit_all(folder):
    run("git", "init", "--initial-branch=main", cwd=folder)
    run("git", "add", ".", cwd=folder)
    run("git", "-c", "user.name=a", "-c", "user.email=a@b", "commit", "-m", "first", cwd=folder)


def install(root, way):
    source, env = root / "source", root / "env"
    for name in PACKAGES:
        shutil.copytree(ROOT / name, source / name)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)
    commit_all(source)
    venv.create(env, symlinks=True)
    offline = [] if FETCHES else ["--no-index", "--no-deps", "--no-build-isolation"]
    if not FETCHES:  # The .pth files in there are not read, so the checkout is not on the path.
        (site,) = env.glob("lib/*/site-packages")
        (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    what = f"git+file://{source}"
    if way == "wheel":
        run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", cwd=source)
        (what,) = source.glob("dist/*.whl")
    pip = sys.executable, "-m", "pip", "--python", env / "bin/python"
    run(*pip, "install", "--ignore-installed", *offline, what)
    shutil.rmtree(source)
    return str(env / "bin/orch")


async def list_over_mcp(orch):
    server = StdioServerParameters(
        command=orch.program, args=["mcp"], env=orch.env, cwd=orch.folder
    )
    async with Client(stdio_client(server)) as client:
        return (await client.call_tool("list_workflows", {})).content[0].text


@pytest.mark.real
@pytest.mark.timeout(600)
@pytest.mark.parametrize("way", ["wheel", "git"])
def test_an_installed_copy_does_everything(orch, tmp_path, way):
    orch.program = install(tmp_path, way)
    (orch.folder / "agents").mkdir()
    for name in ("config.py", "protocol.py", "agents/__init__.py", "agents/git_agent.py"):
        (orch.folder / name).write_text("raise SystemExit('shadowed')")
    commit_all(orch.folder)

    follow(ROOT / "README.md", orch, program=orch.program)
    assert orch.run([job("a")], name="installed")["a"]["status"] == "completed"
    assert "first" in orch("call", "git_agent", "git_log").stdout
    assert "installed" in trio.run(list_over_mcp, orch)
    with Server(orch) as server:
        assert server.settle(server.submit([job("b")]))["counts"] == {"completed": 1}
        assert "static/main.js" in server.get(server.url).text
        dashboard = ROOT / "orchestrator/web/dashboard"
        for path in (*dashboard.rglob("*.js"), *dashboard.rglob("*.css")):
            served = server.get(f"{server.url}/static/{path.relative_to(dashboard)}")
            assert served.content == path.read_bytes()


def imported():
    for path in (path for name in PACKAGES for path in (ROOT / name).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [node.module] if hasattr(node, "module") else [n.name for n in node.names]
                yield from (name.partition(".")[0] for name in names)


def test_the_dependencies_are_just_those_that_are_imported_and_have_lower_bounds():
    owners = packages_distributions()
    foreign = set(imported()) - {*PACKAGES, "orch", "typing_extensions", *sys.stdlib_module_names}
    used = {owners[name][0].lower().replace("_", "-") for name in foreign}
    assert {one.partition(">=")[0] for one in PROJECT["project"]["dependencies"]} == used
